"""The real data sets as pandas tables of user, item and rating: train, and test."""

import functools

import numpy as np
import pandas as pd

from benchmarks.common import folder_of, real_data

COLUMNS = ["user", "item", "rating"]


def table(path, **options):
    found = pd.read_csv(real_data() / path, **{"sep": "\t", "header": None} | options)
    return found.rename(columns=dict(zip(found.columns, [*COLUMNS, "time"], strict=False)))


def at_random(whole, share):
    test = np.random.default_rng(0).random(len(whole)) < share
    return whole[~test], whole[test]


def by_time(whole):
    """Each user's last fifth."""
    test = whole.groupby("user").time.rank(method="first", pct=True) > 0.8
    return whole[~test], whole[test]


def small():
    return table("ml-latest-small/ratings.csv", sep=",", header=0)


SPLITS = {
    "u1": lambda: (table("ml-100k/u1.base"), table("ml-100k/u1.test")),
    "ml-1m": lambda: (
        pd.read_parquet(folder_of("ml-1m") / f"{p}.parquet") for p in ("train", "test")
    ),
    "douban": lambda: (table("douban/train.tsv.gz"), table("douban/test.tsv")),
    "ml-latest-small": lambda: at_random(small(), 0.2),
    "jester": lambda: at_random(table("jester/ratings.tsv.gz"), 0.1),
    "ml-100k by time": lambda: by_time(table("ml-100k/u.data")),
    "lastfm": lambda: at_random(table("lastfm-2k/user_artists.dat.gz", header=0), 0.2),
    "gowalla": lambda: (table("gowalla/train.tsv.gz"), table("gowalla/test.tsv.gz")),
    "ncf-ml-1m": lambda: (table("ncf-ml-1m/train.tsv.gz"), table("ncf-ml-1m/ml-1m.test.rating")),
}


@functools.cache
def split(name):
    return tuple(part.filter(COLUMNS) for part in SPLITS[name]())
