"""With both sides on the executors, a fit is the same as in process."""

import shutil

import numpy as np
import pandas as pd
import pytest

import sparkfastals as sf
from sparkfastals.core import memory, synthetic
from sparkfastals.engines.base import ITEMS, SIDES, USERS
from sparkfastals.engines.spark import cluster, matrix, placement
from tests.clusters import after_iterations
from tests.engines.test_distributed import QUICK, TWICE, assert_same, lose_files
from tests.resuming import interrupted, watched
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
STORED = ROOT / "tests" / "stored"


@pytest.fixture
def routed(monkeypatch):
    monkeypatch.setattr(memory, "layouts", lambda *_: [SIDES])
    monkeypatch.setattr(memory, "SHARD_ROWS", 70)


@pytest.fixture
def apart(monkeypatch):
    """No parcel stays where it is made, as if each block had an executor of its own."""
    nowhere = property(lambda _: {}, lambda *_: None)
    monkeypatch.setattr(placement.Placement, "homes", nowhere, raising=False)


@pytest.fixture(scope="module")
def table():
    found = synthetic.ratings(200, 150, 2500).to_pandas()
    return found.assign(user="u" + found.user.astype(str), w=1 + found.index % 3)


def received(block, other):
    return block.rows[[0, -1]], other, block.columns, other[block.indices], block.column_numbers


def test_a_shard_receives_just_the_rows_that_its_entries_refer_to(
    spark, routed, apart, monkeypatch
):
    table = synthetic.ratings(200, 150, 500).to_pandas()
    numbers = [np.unique(table[name], return_inverse=True)[1] for name in ("user", "item")]
    with sf.observed(spark.createDataFrame(table), blocks=2) as data:
        engine = data._blocks.arranged(True).engine
        monkeypatch.delattr(cluster.Cluster, "_copy_of")  # so that a miss is not made up for
        for side in SIDES:
            found = engine.by_block(side, received, other=engine.numbers(1 - side) * 10)
            assert len(found) > 1
            for (first, last), rows, columns, by_entry, entry_columns in found:
                own = (numbers[side] >= first) & (numbers[side] <= last)
                assert columns.tolist() == np.unique(numbers[1 - side][own]).tolist()
                assert rows.tolist() == (10 * columns).tolist()
                assert by_entry.tolist() == (10 * entry_columns).tolist()


def test_rows_pass_through_the_staging_folder_and_lost_files_cost_a_delivery(
    connect, table, routed, apart, tmp_path, tmp_path_factory, monkeypatch
):
    def attempt(*arguments, plain=cluster.Cluster._attempt):
        attempts[-1] += 1
        plain(*arguments)

    def lose():
        lose_files(tmp_path_factory.getbasetemp(), "blockmgr-*/sparkfastals-*")
        attempts.append(0)

    attempts, options = [0], QUICK | {"max_iter": 3, "weight_col": "w"}
    expected = sf.fit(table, **options)
    monkeypatch.setattr(cluster.Cluster, "_attempt", attempt)
    monkeypatch.delattr(matrix.SparkMatrix, "index")  # which brings a side's ids to the driver
    frame = connect.createDataFrame(table)
    with after_iterations({1: lose, 2: lambda: attempts.append(0), 3: lambda: attempts.append(0)}):
        model = sf.fit(frame, blocks=2, staging=tmp_path, **options)
    assert_same(model, expected)
    assert attempts[1:3] == [3 + 2, 3]


def test_a_job_that_runs_away_from_home_gets_its_rows_too(any_session, table, routed, monkeypatch):
    def away(self, answers):
        yield self._copy_of(answers.waiting.values()), False

    with sf.observed(any_session.createDataFrame(table), blocks=2) as data:
        engine = data._blocks.arranged(True).engine
        monkeypatch.setattr(cluster.Cluster, "_attempts", away)
        found = engine.by_block(ITEMS, received, other=engine.numbers(USERS))
    users = np.unique(table.user, return_inverse=True)[1][np.lexsort((table.user, table.item))]
    assert np.concatenate([one[3] for one in found]).tolist() == users.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"lam": "auto"},
        {"lam": "auto", "implicit": True, "alpha": 2, "time_col": "time", "trend": 1.0},
        {"method": "bayes", "lam": "auto", "max_iter": 2, "tol": None},
    ],
    ids=["ratings", "timed events", "bayes"],
)
def test_a_fit_that_tunes_itself_gives_the_local_model(spark, table, routed, options, monkeypatch):
    monkeypatch.setattr("sparkfastals.solvers.shared.pattern._ROUNDS", 2)
    days = pd.to_timedelta(np.random.default_rng(0).random(len(table)) * 90, "D").round("s")
    table = table.assign(time=pd.Timestamp("2024-01-01") + days)
    expected = sf.fit(table, **QUICK | options)
    model = sf.fit(spark.createDataFrame(table), blocks=1, **QUICK | options)
    assert model.kind is expected.kind
    assert_same(model, expected)


@pytest.mark.slow
def test_a_warm_start_a_checkpoint_and_the_certificate(spark, table, routed, tmp_path, monkeypatch):
    monkeypatch.setattr("sparkfastals.training.certificate._LANCZOS_STEPS", 2)
    start = sf.fit(table[(table.user > "u11") & (table.item > 9)], **QUICK)
    options = TWICE | {"warm_start": start, "checkpoint": tmp_path}
    with sf.observed(spark.createDataFrame(table), blocks=1) as data:
        with interrupted("fit", 1):
            sf.fit(data, **options)
        assert len(list(tmp_path.glob("*.0.checkpoint-part.npz"))) == len(SIDES)
        with watched() as iterations:
            model = sf.fit(data, **options)
        found = sf.certify(model, data)
    assert iterations == [("fit", 2)]
    assert_same(model, sf.fit(table, warm_start=start, **TWICE))
    assert vars(found) == pytest.approx(vars(sf.certify(model, table)), rel=1e-6)


def test_a_stored_checkpoint_with_both_sides_in_parts_resumes(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-4", tmp_path / "checkpoint")
    options = {"rank": 2, "lam": 1.0, "tol": 1e-9, "dtype": "float64"}
    with watched() as iterations:
        resumed = sf.fit(STORED / "ratings.csv", **options, checkpoint=folder)
    assert iterations[0] == ("fit", 2)
    expected = sf.fit(STORED / "ratings.csv", **options)
    assert resumed.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "tasks", "layout"),
    [
        ((70_000, 10_000, 10**7), 2, ()),
        ((4_000_000, 50_000, 2 * 10**7), 2, (USERS,)),
        ((50_000, 4_000_000, 2 * 10**7), 400, (ITEMS,)),
        ((1_000_000, 300_000, 10**7), 2, SIDES),
        ((10_000_000, 300_000, 10**8), 2, (USERS,)),
        ((1_000_000, 1_000_000, 10**9), 2, ()),
        ((2_000_000, 2_000_000, 10**7), 2, SIDES),
        ((10**7, 10**7, 10**8), 2, SIDES),
    ],
)
def test_the_layout_that_moves_the_least_comes_first(shape, tasks, layout):
    first, *others = memory.layouts(*shape, tasks)
    assert first == layout and len({first, *others}) == 3


def test_a_layout_that_the_session_cannot_hold_gives_way_to_one_that_it_can(spark, table):
    with sf.observed(spark.createDataFrame(table), blocks=1) as data:
        blocks = data._blocks
        blocks.shape = 240_000, 200_000
        found = [blocks._layout(rank, "float32") for rank in (8, 1024)]
    assert found == [(), SIDES]


def test_connect_on_several_executors_is_refused_without_a_staging_folder(
    connect, table, routed, monkeypatch
):
    with sf.observed(connect.createDataFrame(table), blocks=1) as data:
        monkeypatch.setattr(data._blocks._cluster.backend, "is_local", False)
        monkeypatch.delattr(cluster.Cluster, "run")  # so before any job
        with pytest.raises(sf.InputError, match=r"pass between the executors.*staging="):
            sf.fit(data, **QUICK)
