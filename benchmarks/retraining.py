"""How retraining judges the nights of real logs, and what its held-out share and its times cost.

    python -m benchmarks.retraining replay [LOG ...] [--nights 50] [--rank 16] [--say]
    python -m benchmarks.retraining costs

A replay retrains on each night's export, with default settings but for the rank. Each bad kind of
night is also tried on a copy of the store, in place of a random night that was published. Every
fourth is then forced, to see whether the next clean night is published. `--say` lists each miss.
"""

import argparse
import functools
import itertools
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import sparkfastals as sf
from benchmarks.common import CORES, folder_of, print_table, timed
from benchmarks.real import TIMED, timed_log
from sparkfastals.core.entries import Entries
from sparkfastals.core.pairs import of_pairs
from sparkfastals.io.options import ReadOptions
from sparkfastals.ops.retraining.training import TrainingJob
from sparkfastals.options import FitOptions
from tests.ops import nights

WINDOWS = {"growing": 10_000, "28 nights": 28, "7 nights": 7}
FEWEST_ROWS = 200  # a night with fewer in its window is not run


def exports_of(name, window, count):
    """From the log's seventh night, or the middle of amazon-toys, whose first decade is thin."""
    log, night = timed_log(name), pd.Timedelta("1h" if name == "globo" else "1D")
    log = log if "rating" in log else log.assign(rating=1.0)
    start = log.time.median() if name == "amazon-toys" else log.time.min() + 7 * night
    ends = (start.floor(night) + n * night for n in range(count))
    exports = (log[(log.time < end) & (log.time >= end - window * night)] for end in ends)
    return [rows for rows in exports if len(rows) >= FEWEST_ROWS]


def job_of(name, times, rank):
    options = FitOptions(implicit=name in TIMED, rank=rank)
    return TrainingJob(options, ReadOptions(time_col="time" if times else None))


def replay(given, case):
    name, window, times = case
    exports, job = exports_of(name, WINDOWS[window], given.nights), job_of(name, times, given.rank)
    rng, kinds = np.random.default_rng(0), list(nights.bad_kinds(name in TIMED))
    due = rng.integers(1, len(exports) - nights.SLOW_NIGHTS, len(kinds))
    good, bad, after = [], [], []

    def note(results, right, what, record):
        results.append(right)
        if given.say and not right:
            print(*case, what, record["needs_force"], record["reason"], file=sys.stderr, flush=True)

    with tempfile.TemporaryDirectory() as scratch:
        store, before, copy = (Path(scratch, folder) for folder in ("store", "before", "copy"))
        for night, export in enumerate(exports):
            if (due <= night).any():
                shutil.rmtree(before, ignore_errors=True)
                shutil.copytree(store, before)
            record = nights.retrain(store, night, export, job)
            note(good, record["status"] == "published", f"night {night}:", record)
            for at in np.flatnonzero((due <= night) & good[-1] & (night + 1 < len(exports))):
                due[at] = len(exports)
                shutil.copytree(before, copy)
                spoilt = nights.spoilt(kinds[at], exports[night:], rng)
                record = nights.until_refused(copy, spoilt, job)
                note(bad, record["status"] == "rejected", f"night {night}: {kinds[at]}", record)
                if at % 4 == 0 and kinds[at] not in nights.SLOW:
                    nights.retrain(copy, "forced", spoilt[0], job, force=True)
                    record = nights.retrain(copy, "clean", exports[night + 1], job)
                    note(after, record["status"] == "published", f"after {kinds[at]}", record)
                shutil.rmtree(copy)
    return good[1:], bad, after


def summary(results):
    good, bad, after = (list(itertools.chain(*lists)) for lists in zip(*results, strict=True))
    runs = (run for one, *_ in results for right, run in itertools.groupby(one) if not right)
    return {
        "Good nights published": f"{np.mean(good):.1%} of {len(good)}",
        "Most refused in a row": max((len(list(run)) for run in runs), default=0),
        "Bad nights refused": f"{sum(bad)} of {len(bad)}",
        "Clean after a forced bad one": f"{sum(after)} of {len(after)}",
    }


def replays(given):
    cases = list(itertools.product(given.logs, WINDOWS, (True, False)))
    os.environ.update(SPARKFASTALS_THREADS="1")
    with ProcessPoolExecutor(CORES) as pool:
        found = dict(zip(cases, pool.map(functools.partial(replay, given), cases), strict=True))
    rows = []
    for times, name in itertools.product((True, False), [*given.logs, *WINDOWS, "all"]):
        own = [one for case, one in found.items() if case[2] == times and name in (*case, "all")]
        rows.append({"`time_col`": "yes" if times else "no", "Replays": name} | summary(own))
    print_table(rows)


def costs():
    train, test = (pq.read_table(folder_of("ml-1m") / f"{p}.parquet") for p in ("train", "test"))
    for share in (0.05, 0.01, 0):
        model = sf.fit(of_pairs(Entries(train, "train"), share, inside=False), clip=(1, 5))
        print(f"holdout {share}: test RMSE {sf.evaluate(model, test)['rmse']:.4f}")
    earlier = train.filter(np.random.default_rng(0).random(len(train)) < 0.98)
    for name, start in (("cold", None), ("warm", sf.fit(earlier, lam=model.lam))):
        fit = sf.fit(train, lam=model.lam, warm_start=start)
        print(f"{name} start: {len(fit.history)} iterations, objective {fit.objective:.0f}")
    log = timed_log("online-retail")
    for times in (False, True):
        with tempfile.TemporaryDirectory() as store:
            run = functools.partial(nights.retrain, store, job=job_of("online-retail", times, 64))
            run("first", log[:-2000])
            print(f"a night, times {times}: {timed(functools.partial(run, 'next', log))[0]:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("what", choices=["replay", "costs"])
    parser.add_argument("logs", nargs="*", default=[*TIMED, "ml-100k"])
    parser.add_argument("--nights", type=int, default=50)
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--say", action="store_true")
    arguments = parser.parse_args()
    replays(arguments) if arguments.what == "replay" else costs()
