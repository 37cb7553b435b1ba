"""Lists judged on the events that came next, and what times cost (pip install implicit).

    python -m benchmarks.tomorrow lists [LOG ...] [--cuts 0.75 0.85 0.95] [--no-peer]
    python -m benchmarks.tomorrow shop
    python -m benchmarks.tomorrow spark
    python -m benchmarks.tomorrow thin

At each cut, all earlier rows are fitted, and the next hundredth of the log is the test. Every list
is scored here, in NumPy: NDCG at 20 over the users with a new pair in the test, known or not.
"""

import argparse
import logging
import multiprocessing
import statistics
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import sparkfastals as sf
from benchmarks import common
from benchmarks.common import print_table, timed
from benchmarks.real import TIMED, timed_log
from sparkfastals.api.fitting import fit_distributed
from sparkfastals.api.observing import observe
from sparkfastals.io.options import ReadOptions
from sparkfastals.options import EngineOptions

DEPTH = 20
PARTS = (4, 16, 64, 256, 1024, 4096)  # the trending list's half-life is the span over one of these
WINDOWS = (1, 4, 16, 64, 256)  # the peer trains on the latest rows: all, over one of these
PEER = {"factors": 64, "regularization": 30, "alpha": 10, "iterations": 10, "random_state": 0}


class Cut:
    def __init__(self, log, share):
        start, stop = (log.time.iloc[int(at * len(log))] for at in (share, share + 0.01))
        self.train, test = log[log.time < start], log[log.time.between(start, stop)]
        self.shape = log.user.max() + 1, log.item.max() + 1
        self.seen = self.counts(self.train)
        self.wanted = ((self.counts(test) > 0) > (self.seen > 0)).tocsr()
        self.users = np.flatnonzero(self.wanted.getnnz(axis=1))

    def counts(self, rows):
        return sp.csr_matrix((np.ones(len(rows), np.float32), (rows.user, rows.item)), self.shape)

    def ndcg(self, top):
        """`top` has a row of items for each of `users`, best first."""
        gains = 1 / np.log2(np.arange(DEPTH) + 2)
        hits = self.wanted[self.users[:, None], top].toarray()
        ideal = np.cumsum(gains)[np.minimum(self.wanted.getnnz(axis=1)[self.users], DEPTH) - 1]
        return float(np.mean(hits @ gains / ideal))

    def best(self, scores, items):
        """From each user's scores for these items."""
        scores = np.array(np.broadcast_to(scores, (len(self.users), len(items))))
        scores[self.seen[self.users][:, items].nonzero()] = -np.inf
        return items[np.argsort(-scores, axis=1, kind="stable")[:, :DEPTH]]

    def one_list(self, parts):
        first, end = self.train.drop_duplicates(["user", "item"]), self.train.time.max()
        ages = ((end - first.time) / (end - self.train.time.min())).to_numpy(float)
        counts = np.bincount(first.item, 0.5 ** (ages * parts))
        items = np.argsort(-counts, kind="stable")[: DEPTH + self.seen.getnnz(axis=1).max()]
        return self.ndcg(self.best(counts[items], items))

    def ours(self, **options):
        model = sf.fit(self.train, implicit=True, **options)
        lists = model.recommend(self.users, DEPTH, exclude=self.train, min_count=1)
        return self.ndcg(lists["item"].to_numpy().reshape(-1, DEPTH))

    def peer(self, window):
        """A user with no event in the window gets its most popular items."""
        from implicit.cpu.als import AlternatingLeastSquares

        events = self.counts(self.train[-len(self.train) // window :])
        events.data = np.log2(1 + events.data)
        popular = events.getnnz(axis=0)
        users, items = np.flatnonzero(events.getnnz(axis=1)), np.flatnonzero(popular)
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(**PEER, num_threads=common.CORES)
            model.fit(events[users][:, items], show_progress=False)
        rows = np.searchsorted(users, self.users) % len(users)
        scores = model.user_factors[rows] @ model.item_factors.T
        scores[users[rows] != self.users] = popular[items]
        return self.ndcg(self.best(scores, items))


def read(name):
    """With ids as numbers in their own order."""
    log = timed_log(name)
    numbered = {side: pd.factorize(log[side], sort=True)[0] for side in ("user", "item")}
    return pd.DataFrame(numbered | {"time": log.time})


def lists(names, cuts, peer):
    rows, ratios = [], []
    for name in names:
        log, found = read(name), []
        for cut in (Cut(log, share) for share in cuts):
            found.append(
                {
                    "Most popular": cut.one_list(0),
                    "Trending, tuned": max(map(cut.one_list, PARTS)),
                    "`implicit`, tuned": max(map(cut.peer, WINDOWS)) if peer else 0,
                    "Without times": cut.ours(),
                    "With `time_col`": cut.ours(time_col="time"),
                }
            )
        means = pd.DataFrame(found).mean()
        ratios.append(means.iloc[-1] / means.iloc[:-1].max())
        shown = {key: f"{value:.3f}" for key, value in means.items() if value}
        rows.append({"NDCG at 20": name} | shown | {"Over the best other": f"{ratios[-1]:.3f}"})
    print_table(rows)
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.3f}")


def cost(log):
    sf.fit(log[:200_000], implicit=True, time_col="time", max_iter=1)  # loads the kernels
    fits = (
        lambda: sf.fit(log.select(["user", "item"]), implicit=True),
        lambda: sf.fit(log, implicit=True, time_col="time"),
    )
    plain, with_times = (timed(fit)[0] for fit in fits)
    shown = {"Without times": f"{plain:.2f} s", "With": f"{with_times:.2f} s"}
    return shown | {"Ratio": f"{with_times / plain:.2f}"}


def timed_shop():
    """`shop` as events over 100 days, in which each item has a season."""
    log = pq.read_table(common.folder_of("shop") / "train.parquet", columns=["user", "item"])
    rng, items = np.random.default_rng(0), log["item"].to_numpy()
    shares = (rng.random(items.max() + 1)[items] + 0.1 * rng.standard_normal(len(log))) % 1
    return log.append_column("time", pa.array((shares * 8_640_000_000).astype("datetime64[ms]")))


def write_timed_shop(path):
    pq.write_table(timed_shop(), path, row_group_size=1 << 20)


def fit_on_spark(path, time_col):
    """Its seconds, and the most memory that the driver's Python has had."""
    with common.spark_session() as spark:
        frame = spark.read.parquet(path).select("user", "item", *["time"] * bool(time_col))

        def fit():
            with observe(
                frame, ReadOptions(time_col=time_col), EngineOptions(), events=True
            ) as data:
                return fit_distributed(data, implicit=True, rank=16).items

        seconds = timed(fit)[0]
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    return {"`time_col`": time_col, "Seconds": round(seconds), "Driver": peak.split(maxsplit=1)[1]}


def on_spark():
    """Each step has a process of its own."""

    def apart(*call):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(*call).result()

    with tempfile.TemporaryDirectory() as scratch:
        apart(write_timed_shop, path := f"{scratch}/shop.parquet")
        print_table([apart(fit_on_spark, path, column) for column in (None, "time")])


def thin():
    """Each log is thinned at random to a few events a user, and as many again are the test."""
    rows = []
    for name in TIMED:
        pairs = read(name).drop_duplicates(["user", "item"]).sample(frac=1, random_state=0)
        row = {"NDCG at 20, over the most popular list's": name}
        for each in (2, 4):
            size = min(each * pairs.user.nunique(), len(pairs) * 2 // 3)
            train, test = (part[["user", "item"]] for part in (pairs[:size], pairs[size:][:20_000]))
            for title, options in (("trend=0", {"trend": 0}), ("default", {})):
                facts = sf.evaluate(sf.fit(train, implicit=True, **options), test, DEPTH, train)
                row[f"{each} a user, {title}"] = f"{facts['ndcg'] / facts['popular_ndcg']:.2f}"
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("what", choices=["lists", "shop", "spark", "thin"])
    parser.add_argument("logs", nargs="*", default=TIMED)
    parser.add_argument("--cuts", nargs="+", type=float, default=[0.75, 0.85, 0.95])
    parser.add_argument("--no-peer", action="store_true")
    given = parser.parse_args()
    logging.getLogger("sparkfastals").setLevel(logging.WARNING)
    warnings.simplefilter("ignore", sf.DataWarning)
    print(common.machine())
    if given.what == "lists":
        lists(given.logs, given.cuts, not given.no_peer)
    elif given.what == "shop":
        print_table([cost(timed_shop())])
    else:
        on_spark() if given.what == "spark" else thin()
