"""The programs of test_clusters.py. Each starts a cluster, and disturbs fits on both engines."""

import contextlib
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import sparkfastals as sf
from sparkfastals.core import memory, synthetic
from sparkfastals.engines.spark import rdd
from sparkfastals.engines.spark.cluster import Cluster
from sparkfastals.ml import SoftImputeALS
from sparkfastals.scoring.spark import keeping
from tests import clusters, connect_server
from tests.clusters import ENGINES, after_iterations
from tests.support import dense

OPTIONS = {"rank": 3, "lam": 1.0, "max_iter": 3, "tol": 0, "dtype": "float64"}
QUICK_TO_MOVE = {"spark.locality.wait": "200ms"}  # the default of 3 s only takes longer
ENCRYPTING = {"spark.io.encryption.enabled": "true"}


class Fits:
    """Text ids, which must not be found in clear, and dates that need the session's settings."""

    def __init__(self, cluster):
        self.cluster, table = cluster, synthetic.ratings(300, 28, 2500).to_pandas()
        table["user"] = "a-secret-" + table.user.astype(str)
        days = table.assign(item=(table.item + 1).astype(str) + "/2/2020")
        days.to_csv(cluster.folder / "days.csv", header=False, index=False)
        table["item"] = (table.item + 1).map("2020-02-{:02}".format)
        self.expected = sf.fit(table, **OPTIONS)

    def frame(self, engine):
        """Of one partition."""
        session = self.cluster.session(engine)
        session.conf.set("spark.sql.legacy.timeParserPolicy", "LEGACY")  # takes one digit for "dd"
        reader = session.read.schema("user string, item date, rating float")
        return reader.csv(str(self.cluster.folder / "days.csv"), dateFormat="dd/MM/yyyy")

    def fit(self, engine, **options):
        model = sf.fit(self.frame(engine), **OPTIONS | {"blocks": 3} | options)
        assert model.training.engine == engine
        np.testing.assert_allclose(dense(model), dense(self.expected), atol=1e-8)

    def check(self, what, engine, actions=(), **options):
        began, self.earlier = time.monotonic(), self.cluster.caches()
        with connect_server.connect_mode(engine == "connect"), after_iterations(actions):
            self.fit(engine, **options)
        print(f"{what}, {engine}: {time.monotonic() - began:.0f} s", flush=True)

    def assert_spread_and_sealed(self, executors):
        assert len(self.cluster.caches() - self.earlier) == executors
        folders = [self.cluster.folder / name for name in ("scratch", "staging")]
        for path in (path for folder in folders for path in folder.rglob("*")):
            with contextlib.suppress(OSError):
                assert b"a-secret" not in path.read_bytes(), path


def undisturbed():
    """Two executors that encrypt, each with shards of the users."""

    def midway():
        fits.assert_spread_and_sealed(2)
        assert len(cluster.holders()) == 2  # of the users' factors

    with clusters.cluster(ENCRYPTING | {"spark.cores.max": "2"}, executors=2) as cluster:
        fits = Fits(cluster)
        fits.check("undisturbed", "spark", {1: midway}, blocks=2)
        assert not cluster.caches()


def shared():
    """An encrypting cluster with another job on it, whose executors come and go."""

    def spread_and_sealed():
        fits.assert_spread_and_sealed(3)

    settings = QUICK_TO_MOVE | clusters.DECOMMISSIONING | ENCRYPTING
    with clusters.cluster(settings) as cluster:
        fits = Fits(cluster)
        for engine in ENGINES:
            with contextlib.ExitStack() as other_job:
                take = {2: lambda job=other_job: job.enter_context(cluster.busy_core())}
                fits.check("a busy core", engine, {1: spread_and_sealed} | take)
        fits.check("staging", "spark", {1: spread_and_sealed}, staging=cluster.folder / "staging")
        assert not cluster.caches()  # nor on the executor that was busy as the last fit ended
        keeping.GATHERED_BYTES = 0
        als = SoftImputeALS(rank=2, lam=1.0, maxIter=1, staging=str(cluster.folder / "staging"))
        assert als.fit(fits.frame("spark")).userFactors.count() == len(fits.expected.user_ids)
        parts = list(cluster.folder.glob("staging/*/users.*.parquet"))
        assert parts and not any(part.read_bytes().startswith(b"PAR1") for part in parts)
        # Each new executor costs half a minute. benchmarks/soak.py has each loss on both engines.
        first, second, _ = cluster.executors()
        actions = {1: lambda: cluster.kill(first), 2: lambda: cluster.grow_to(3)}
        fits.check("killed, and replaced late", "connect", actions)
        fits.check("decommissioned", "spark", {1: lambda: cluster.decommission(second)})


def routed():
    """Rows go to their shards' homes with no miss, and in no clear text, until an executor dies."""

    def attempt(self, output, keeps, answers, *more, plain=Cluster._attempt):
        plain(self, output, keeps, answers, *more)
        missed.append(bool(answers.waiting))

    def midway():
        fits.assert_spread_and_sealed(2)
        assert missed and not any(missed)

    def lose_one():
        midway()
        cluster.kill(cluster.executors()[0])

    missed, memory.layouts = [], lambda *_: [(0, 1)]
    with (
        clusters.cluster(ENCRYPTING | {"spark.cores.max": "2"}, executors=2) as cluster,
        mock.patch.object(Cluster, "_attempt", attempt),
    ):
        fits = Fits(cluster)
        with pytest.raises(sf.InputError, match=r"pass between the executors.*staging="):
            fits.check("no staging", "connect", blocks=2)
        fits.check("routed", "connect", {1: midway}, blocks=2, staging=cluster.folder / "staging")
        fits.check("routed, and killed", "spark", {1: lose_one}, blocks=2)
        assert any(missed)


def two_hosts():
    """Tasks that wait for no executor, run twice, and compete with those of another fit."""
    settings = clusters.SPECULATION | {"spark.locality.wait": "0"}
    with clusters.cluster(settings, hosts=2) as cluster:
        fits = Fits(cluster)

        def on_both():
            assert len(cluster.caches() - fits.earlier) == 2

        for engine in ENGINES:
            fits.check("speculation", engine, {1: on_both}, blocks=4)
        with connect_server.connect_mode(False), ThreadPoolExecutor() as pool:
            list(pool.map(fits.fit, ["spark"] * 2))


def growing():
    """Executors that dynamic allocation adds get their share of the blocks."""
    with (
        clusters.cluster(clusters.DYNAMIC, executors=1) as cluster,
        contextlib.ExitStack() as stack,
    ):
        fits = Fits(cluster)
        scala = cluster.spark.sparkContext._jsc.sc()
        scala.executorAllocationManager().get().stop()  # until both have their blocks on the first
        found = [stack.enter_context(sf.observed(fits.frame(e), blocks=6)) for e in ENGINES]
        assert len(cluster.executors()) == 1
        cluster.grow_to(3)
        for data in found:
            model = sf.fit(data, **OPTIONS)
            np.testing.assert_allclose(dense(model), dense(fits.expected), atol=1e-8)
            load = data._blocks._cluster.placement._load
            assert len(load) == 3 and max(load.values()) <= 3, load


def all_lost():
    """Only shared storage outlives all the executors at once."""

    def replace_all():
        for executor in cluster.executors():
            cluster.kill(executor)
        cluster.grow_to(1)

    def collect_and_lose(backend, *arguments, plain=rdd.RddBackend.collect):
        """Between the writing of a checkpoint and the job that reads its answers."""
        if losses:
            losses.pop()()
        return plain(backend, *arguments)

    def fitted(engine, **params):
        with connect_server.connect_mode(engine == "connect"):
            return SoftImputeALS(rank=2, lam=1.0, maxIter=1, **params).fit(fits.frame(engine))

    def count(engine, model):
        with connect_server.connect_mode(engine == "connect"):
            return model.transform(fits.frame(engine)).dropna().count()

    keeping.GATHERED_BYTES, losses = 0, []
    with clusters.cluster({"spark.cores.max": "1"}, executors=1) as cluster:
        fits, staging = Fits(cluster), str(cluster.folder / "staging")
        mortal = {engine: fitted(engine) for engine in ENGINES}
        lasting = [("connect", fitted("connect", staging=staging))]
        for engine in ENGINES:
            with pytest.raises(sf.InputError, match=r"lost every executor.*staging"):
                fits.check("nothing shared", engine, {1: replace_all})
            with pytest.raises(sf.InputError, match=r"lost every executor.*staging"):
                count(engine, mortal[engine])
        fits.check("staging", "connect", {1: replace_all}, staging=staging)
        cluster.spark.sparkContext.setCheckpointDir(str(cluster.folder / "checkpoints"))
        with mock.patch.object(rdd.RddBackend, "collect", collect_and_lose):
            fits.check("a checkpoint folder", "spark", {1: lambda: losses.append(replace_all)})
        assert not losses
        assert not list(cluster.folder.glob("checkpoints/*/*"))
        lasting.append(("spark", fitted("spark")))
        replace_all()
        assert [count(*both) for both in lasting] == [2500, 2500]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.ConvergenceWarning)
    memory.DISTRIBUTED_ROWS, memory.SHARD_ROWS = 100, 70
    rdd._INLINE_BYTES = 0  # so that these small fits broadcast, as large ones do
    globals()[sys.argv[1]]()
