"""The Spark Connect engine, against the local one, on a real server."""

import json
import shutil

import numpy as np
import pytest

import sparkfastals as sf
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.engines.spark import connect as connect_backend
from tests import connect_server

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
OPTIONS = {"rank": 3, "lam": 1.0, "max_iter": 1, "tol": 0, "dtype": "float64"}


@pytest.fixture
def node_folders(connect, connect_scratch):
    """Lists the server's node caches. Afterwards, checks that the test left nothing behind."""

    def listed():
        return set(connect_scratch.glob("*/*/sparkfastals-*"))

    before, views = listed(), view_names(connect)
    yield lambda: listed() - before
    assert listed() <= before
    assert view_names(connect) == views


@pytest.fixture
def frame(connect, ratings_path, node_folders):
    return connect.read.parquet(ratings_path)


def view_names(session):
    return {row.tableName for row in session.sql("SHOW TABLES").collect()}


def assert_same(model, expected):
    np.testing.assert_array_equal(model.user_ids, expected.user_ids)
    np.testing.assert_array_equal(model.item_ids, expected.item_ids)
    np.testing.assert_allclose(model.history, expected.history, rtol=1e-10)
    np.testing.assert_allclose(model.users.factors, expected.users.factors, atol=1e-9)
    np.testing.assert_allclose(model.items.bias, expected.items.bias, atol=1e-9)


def row_sums(data, side=USERS):
    """X or Xᵀ times ones, in one job."""
    zeros = np.zeros((data.shape[0], 1)), np.zeros((data.shape[1], 1))
    multiply = sf.multByXstar if side == USERS else sf.multByXstarTranspose
    return multiply(data, *zeros, np.ones(data.shape[1 - side]))


def assert_all_there(data, ratings):
    np.testing.assert_allclose(row_sums(data), ratings.astype(float).groupby("user").rating.sum())


def test_a_connect_frame_gives_the_local_model(frame, ratings):
    named = frame.selectExpr("concat('u', user) AS user", "item + 1099511627776 AS item", "rating")
    local = ratings.assign(user="u" + ratings.user.astype(str), item=ratings.item + 2**40)
    expected = sf.fit(local, **OPTIONS)
    model = sf.fit(named.repartition(2), blocks=3, **OPTIONS)
    assert model.training.engine == "connect"
    assert_same(model, expected)


def test_lost_node_caches_are_rebuilt_without_the_source(connect, ratings, node_folders, tmp_path):
    ratings.to_parquet(tmp_path / "once.parquet")
    sums = [ratings.astype(float).groupby(name).rating.sum() for name in ("user", "item")]
    before = view_names(connect)
    with sf.observed(connect.read.parquet(str(tmp_path / "once.parquet")), blocks=2) as data:
        assert [connect.catalog.isCached(name) for name in view_names(connect) - before] == [True]
        (tmp_path / "once.parquet").unlink()
        for side in (USERS, ITEMS):
            for folder in node_folders():
                shutil.rmtree(folder)
            np.testing.assert_allclose(row_sums(data, side), sums[side])
            assert node_folders()


def test_a_fit_stays_in_its_frames_session_while_another_is_active(connect_url, connect, ratings):
    with connect_server.client(connect_url) as other:
        for session in (connect, other):
            with sf.observed(session.createDataFrame(ratings), blocks=1) as data:
                assert_all_there(data, ratings)


def test_an_append_to_the_source_table_does_not_stop_a_fit(connect, frame, ratings):
    frame.write.saveAsTable("appended")
    try:
        with sf.observed(connect.table("appended"), blocks=1) as data:
            connect.sql("INSERT INTO appended VALUES (1, 1, 5.0)")
            assert_all_there(data, ratings)
    finally:
        connect.sql("DROP TABLE appended")


def test_a_frame_that_changes_when_it_is_read_again_is_refused(connect, frame, node_folders):
    changing = frame.selectExpr(
        "user", "item", "double(reflect('java.lang.Math', 'random')) rating"
    )
    with sf.observed(changing, blocks=1) as data:
        connect.catalog.clearCache()
        for folder in node_folders():
            shutil.rmtree(folder)
        with pytest.raises(sf.InputError, match="different entries"):
            row_sums(data)


def test_without_cache_the_blocks_are_staged(frame, ratings, refuse_cache, node_folders, tmp_path):
    with pytest.raises(sf.InputError, match=r"refuses to cache.*staging="):
        sf.fit(frame, blocks=1, **OPTIONS)
    (tmp_path / "mine.txt").write_text("kept")
    with sf.observed(frame, blocks=2, staging=tmp_path) as data:
        assert_same(sf.fit(data, **OPTIONS), sf.fit(ratings, **OPTIONS))
        assert not node_folders()
        row_sums(data, ITEMS)
        second_block = data._blocks._reports[0].rows[USERS]  # its first row
        blocks = [
            *tmp_path.glob("sparkfastals-*/raw-0-1-*"),
            *tmp_path.glob(f"sparkfastals-*/*-0-{second_block}"),
        ]
        assert len(blocks) == 2  # raw and renumbered: the fit's own view has gone
        for block in blocks:
            block.unlink()
        with pytest.raises(sf.InputError, match="missing from"):
            row_sums(data)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_factors_beyond_a_message_are_staged(frame, ratings, tmp_path, monkeypatch):
    monkeypatch.setattr(connect_backend, "QUERY_BYTES", 2000)
    monkeypatch.setattr(connect_backend, "_STAGED_BYTES", 500)
    with pytest.raises(sf.InputError, match=r"60 users and 40 items.*Connect message.*staging="):
        sf.fit(frame, blocks=1, method="als", **OPTIONS)  # which distributes no side
    model = sf.fit(frame, blocks=1, staging=tmp_path, **OPTIONS)
    assert_same(model, sf.fit(ratings, **OPTIONS))
    assert not list(tmp_path.iterdir())


def test_a_result_of_many_rows_arrives_whole(frame):
    text = np.random.default_rng(0).bytes(2_500_000).hex()
    with sf.observed(frame, blocks=2) as data:
        echoes = data._ingested.engine.by_block(USERS, "{text}".format, text=text)
    assert [echo == text for echo in echoes] == [True, True]


def test_an_unusable_staging_folder_is_refused(frame, refuse_cache, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sf.InputError, match="workers cannot read"):
        sf.observed(frame, blocks=1, staging="/proc/self/cwd")  # another folder in each process
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(sf.InputError, match="Cannot write to the staging folder"):
        sf.observed(frame, blocks=1, staging=tmp_path / "file")


@pytest.mark.parametrize("staging", ["", 3])
def test_staging_must_be_a_path(ratings, staging):
    with pytest.raises(sf.InputError, match="staging must be"):
        sf.fit(ratings, staging=staging)


def test_a_fit_that_can_do_without_an_unusable_staging_folder_says_so(frame, ratings, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="goes on without staging. Cannot write"):
        data = sf.observed(frame, blocks=1, staging=tmp_path / "file")
    with data:
        assert_all_there(data, ratings)


def test_bad_entries_are_refused_and_released(frame):
    with pytest.raises(sf.InputError, match="no ratings"):
        sf.fit(frame.where("rating > 100"), blocks=1)
    with pytest.raises(sf.InputError, match=r"missing.* id"):
        sf.fit(frame.selectExpr("nullif(user, 10) AS user", "item", "rating"), blocks=1)


def test_an_input_that_fails_is_read_only_once(frame, tmp_path):
    def fail(batches):
        with (tmp_path / "reads").open("a") as reads:
            reads.write("x")
        raise OSError("the source is down")

    with pytest.raises(Exception, match="the source is down"):
        sf.observed(frame.mapInArrow(fail, frame.schema), blocks=1)
    assert (tmp_path / "reads").read_text() == "x"


def test_the_command_fits_on_a_remote_server(
    run, connect_url, ratings_path, refuse_cache, node_folders, tmp_path
):
    flags = "--rank", 3, "--lambda", 1, "--max-iter", 1, "--tol", 0, "--dtype", "float64", "--json"
    where = "--remote", connect_url, "--staging", tmp_path / "staging"
    result = run("fit", ratings_path, "--out", tmp_path / "model", *flags, *where)
    assert json.loads(result.stdout)["engine"] == "connect"
    assert_same(sf.load(tmp_path / "model"), sf.fit(ratings_path, **OPTIONS))
    assert not list((tmp_path / "staging").iterdir())
