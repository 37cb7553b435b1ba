"""Fits of 60,000 ids on clusters that disturb them at random. All must give the local model.

    python -m benchmarks.soak [SEED]

Each cluster runs in a process of its own. A disturbance comes at a random time in the fit, so it
may strike the ingest, a job, a delivery of the blocks or the gathering of the model. Each cluster
has one fit on each engine with the users on the executors, one with the items, and one with both.
"""

import contextlib
import itertools
import random
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np

import sparkfastals as sf
from sparkfastals.core import memory
from tests import clusters, connect_server

CLUSTERS = {
    "default settings": ({}, 1),
    "no locality wait": ({"spark.locality.wait": "0"}, 1),
    "encrypted": ({"spark.io.encryption.enabled": "true", "spark.locality.wait": "1s"}, 1),
    "speculation on two hosts": (clusters.SPECULATION, 2),
    "dynamic allocation": (clusters.DYNAMIC | {"spark.dynamicAllocation.minExecutors": "2"}, 1),
}
KINDS = {
    "ratings": {"lam": 1},
    "events": {"implicit": True, "lam": 1, "alpha": 2},
    "bayes": {"method": "bayes"},
}
COMMON = {"rank": 3, "max_iter": 2, "dtype": "float64", "collect": "never"}
SIDES = {  # each with its layout, and the columns that give it that shape
    "users": ((0,), {"user_col": "many", "item_col": "few"}),
    "items": ((1,), {"user_col": "few", "item_col": "many"}),
    "users and items": ((0, 1), {"user_col": "many", "item_col": "more"}),
}
FITS = list(itertools.product(clusters.ENGINES, SIDES))  # on each cluster
LOSSES, CROWDS = ("none", "kill", "decommission"), ("none", "a busy core", "a second fit")
# A spot machine goes when its notice ends, whether or not Spark has moved all its blocks.
NOTICE = clusters.DECOMMISSIONING | {"spark.executor.decommission.forceKillTimeout": "40s"}
SECONDS = 8  # within which the disturbances begin


def ratings(session):
    ids = "id div 3 AS many", "id % 199 AS few", "id * 7919 % 60013 AS more"
    return session.range(180_000).selectExpr(*ids, "1.0D + pmod(hash(id), 5) AS rating")


def lose(cluster, how, rng, ended):
    """Take an executor, and replace it some seconds later."""
    if how == "none" or ended.wait(rng.uniform(0, SECONDS)):
        return
    before = cluster.executors()
    getattr(cluster, how)(lost := rng.choice(before))
    clusters.wait_until(lambda: lost not in cluster.executors())
    ended.wait(rng.uniform(0, SECONDS))
    cluster.grow_to(len(before), wait=False)  # dynamic allocation may not want it back
    clusters.wait_until(lambda: len(cluster.executors()) >= 2)


def crowd(cluster, how, rng, ended, fit):
    if how == "a second fit":
        fit()
    elif how == "a busy core" and not ended.wait(rng.uniform(0, SECONDS)):
        with cluster.busy_core():
            ended.wait()


def disturbed_fit(cluster, table, engine, side, rng):
    kind, loss, crowding = map(rng.choice, (list(KINDS), LOSSES, CROWDS))
    while loss == crowding:
        loss, crowding = rng.choice(LOSSES), rng.choice(CROWDS)
    (layout, columns), ended = SIDES[side], threading.Event()
    options = COMMON | KINDS[kind] | columns | {"rating_col": "rating"}
    expected = sf.fit(table, **options)
    if engine == "connect" and len(layout) == 2:  # its rows pass through there
        options["staging"] = cluster.folder / "staging"
    pairs = [ids[:199] for ids in (expected.user_ids, expected.item_ids)]

    def fit():
        model = sf.fit(ratings(cluster.session(engine)), **options)
        np.testing.assert_allclose(model.history, expected.history, rtol=1e-7)
        np.testing.assert_allclose(model.predict(*pairs), expected.predict(*pairs), atol=1e-6)
        np.testing.assert_allclose(model.users.bias, expected.users.bias, atol=1e-6)

    began, outcome = time.monotonic(), "finished"
    with (
        connect_server.connect_mode(engine == "connect"),
        mock.patch.multiple(memory, layouts=lambda *_: [layout], SHARD_ROWS=15_000),
        ThreadPoolExecutor() as pool,
    ):
        seeds = [random.Random(rng.random()) for _ in range(2)]
        others = [
            pool.submit(lose, cluster, loss, seeds[0], ended),
            pool.submit(crowd, cluster, crowding, seeds[1], ended, fit),
        ]
        try:
            with contextlib.ExitStack() as stack:
                stack.callback(ended.set)
                fit()
            for other in others:
                other.result()
        except Exception as error:
            outcome = f"FAILED: {str(error)[:2000]}"
    seconds = f"{time.monotonic() - began:.0f} s"
    print(engine, kind, f"many {side}", loss, crowding, seconds, outcome, sep=" | ", flush=True)


def on_cluster(name, seed):
    warnings.simplefilter("ignore", sf.ConvergenceWarning)
    (settings, hosts), rng = CLUSTERS[name], random.Random(f"{seed} {name}")
    with clusters.cluster(NOTICE | settings, hosts, executors=2) as cluster:
        table = ratings(cluster.spark).toArrow()
        for engine, side in rng.sample(FITS, len(FITS)):
            disturbed_fit(cluster, table, engine, side, rng)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        on_cluster(*sys.argv[2:])
        sys.exit()
    finished = 0
    for name in CLUSTERS:
        command = [sys.executable, "-m", __spec__.name, "--child", name, *(sys.argv[1:] or ["0"])]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
            for line in child.stdout:
                print(name, line, sep=" | ", end="", flush=True)
                finished += line.endswith("| finished\n")
    print(f"{finished} of {len(FITS) * len(CLUSTERS)} fits finished")
    sys.exit(finished < len(FITS) * len(CLUSTERS))
