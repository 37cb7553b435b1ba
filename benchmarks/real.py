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


TIMED = ["movietweetings", "amazon-toys", "online-retail", "foursquare-nyc", "deskdrop", "globo"]


def timed_log(name):
    """user, item and time, in the order of time. MovieLens and Polis also have a rating."""
    if name in TIMED:
        log = pd.read_parquet(
            real_data() / name / "events.parquet", columns=["user", "item", "time"]
        )
    else:
        file, names, unit, reading = {
            "ml-100k": ("ml-100k/u.data", [0, 1, 2, 3], "s", {"sep": "\t", "header": None}),
            "ml-small": (
                "ml-latest-small/ratings.csv",
                ["userId", "movieId", "rating", "timestamp"],
                "s",
                {},
            ),
            "polis": (
                "polis/vtaiwan-votes.csv",
                ["voter-id", "comment-id", "vote", "timestamp"],
                "ms",
                {},
            ),
        }[name]
        log = pd.read_csv(real_data() / file, **reading)[names]
        log = log.set_axis(["user", "item", "rating", "time"], axis=1)
        log = log.assign(time=pd.to_datetime(log.time, unit=unit), rating=log.rating.astype(float))
    return log.sort_values("time", kind="stable", ignore_index=True)
