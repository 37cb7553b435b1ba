"""A fit whose process is killed goes on from its checkpoint, to the very same model."""

import contextlib
import itertools
import json
import os
import pickle
import shutil
import signal
import sys

import numpy as np
import pyarrow as pa
import pytest

import sparkfastals as sf
from sparkfastals.core.whole_files import TEMPORARY_SUFFIX
from sparkfastals.training.monitor import FitMonitor
from tests.resuming import interrupted, watched
from tests.support import ROOT, dense
from tests.training.test_ratings import barely_enough

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
STORED = ROOT / "tests" / "stored"
FAULTS = [sys.executable, ROOT / "tests" / "faults.py"]


@pytest.fixture(scope="module")
def undisturbed(ratings_file):
    return sf.fit(ratings_file, rank=16)


@contextlib.contextmanager
def stopped_after(points):
    """Interrupt a search once it has kept its progress so many times."""
    remember, calls = FitMonitor.remember, itertools.count(1)

    def stop(*arguments):
        remember(*arguments)
        if next(calls) == points:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FitMonitor, "remember", stop)
        yield


@pytest.fixture(scope="module")
def left_behind(ratings_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint")
    with interrupted("fit", 1):
        sf.fit(ratings_file, rank=16, checkpoint=folder)
    return folder


def test_stopped_and_then_killed_in_the_final_fit(
    start, left_behind, undisturbed, run, ratings_file, same, awkward
):
    folder = shutil.copytree(left_behind, awkward / "checkpoint")
    command = ["fit", ratings_file, "--out", awkward / "m", "--rank", 16, "--checkpoint", folder]
    killed = start("fit_and_die", "fit", 3, *command, program=FAULTS).finish(-signal.SIGKILL)
    assert "Resuming fit after iteration 1" in killed.stderr
    assert "Resuming fit after iteration 3" in run(*command).stderr
    resumed = sf.load(awkward / "m")
    assert same(resumed, undisturbed)
    assert resumed.history == undisturbed.history
    assert resumed.training.path == undisturbed.training.path
    assert not list(folder.iterdir())


def test_stopped_between_two_values_of_lambda_on_s3_whose_key_is_neither_kept_nor_shown(
    bucket, undisturbed, ratings_file, same, monkeypatch, capsys, tmp_path
):
    uri = bucket.uri("checkpoint", "made-up-key:MARKER@")
    with stopped_after(3):
        sf.fit(ratings_file, rank=16, checkpoint=uri, staging=uri)
    left = list(bucket.files().values())
    assert len(left) == 1
    with pytest.raises(sf.InputError, match="differs in: rank") as refusal:
        sf.fit(ratings_file, rank=15, checkpoint=uri)
    stages = []
    monkeypatch.setattr(FitMonitor, "show", lambda _, stage, history: stages.append(stage))
    resumed = sf.fit(ratings_file, rank=16, checkpoint=uri, staging=uri)
    assert stages[0] == "λ path 3"
    assert resumed.training.path == undisturbed.training.path
    assert same(resumed, undisturbed)
    assert not bucket.files()
    resumed.save(tmp_path)
    left += [pickle.dumps(resumed), *(file.read_bytes() for file in tmp_path.iterdir())]
    assert b"MARKER" not in b"".join(left)
    assert "MARKER" not in str(refusal.value) + capsys.readouterr().err


@pytest.mark.parametrize("options", [{"rank": 4}, {}], ids=["from the start", "once outrun"])
def test_stopped_within_a_path_that_settles_at_each_lambda(options, same, tmp_path):
    x = barely_enough()[0]
    with watched() as all_of_them:
        whole = sf.fit(x, **options)
    with interrupted("λ path 3", 2):
        sf.fit(x, **options, checkpoint=tmp_path)
    with watched() as iterations:
        resumed = sf.fit(x, **options, checkpoint=tmp_path)
    assert iterations == all_of_them[all_of_them.index(("λ path 3", 3)) :]
    assert resumed.training.path == whole.training.path
    assert same(resumed, whole)


def test_only_the_checkpoints_own_files_are_read_and_deleted(left_behind, ratings_file, tmp_path):
    folder = shutil.copytree(left_behind, tmp_path / "shared")
    others = ["net.checkpoint.npz", "run.old.checkpoint-part.npz", "run.checkpoint.npz.copy"]
    killed_writes = [
        "run.0123456789ab.0.checkpoint-part.npz",
        f".path.checkpoint.npz.0123abcd{TEMPORARY_SUFFIX}",
    ]
    for name in others + killed_writes:
        (folder / name).write_text("content")
    sf.fit(ratings_file, rank=16, checkpoint=folder)
    assert sorted(file.name for file in folder.iterdir()) == sorted(others)


def test_a_write_that_fails_leaves_the_last_checkpoint(left_behind, ratings_file, tmp_path):
    def full_disk(_):
        raise OSError("No space left on device")

    folder = shutil.copytree(left_behind, tmp_path / "copy")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        sf.fit(ratings_file, rank=16, checkpoint=folder)
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {
        file.name: file.read_bytes() for file in left_behind.iterdir()
    }


def test_a_checkpoint_of_other_data_or_options_is_refused_and_kept(left_behind, ratings, models):
    values = ratings.column(2).to_numpy().copy()
    values[77] += 0.5
    altered = ratings.set_column(2, ratings.column_names[2], pa.array(values))
    before = {file: file.read_bytes() for file in left_behind.iterdir()}
    for data, options, differs in [
        (altered, {}, "data"),
        (ratings[1:], {}, "data"),
        (ratings, {"rank": 15}, "rank"),
        (ratings, {"lam": 3}, "lam"),
        (ratings, {"seed": 1}, "seed"),
        (ratings, {"warm_start": models[0]}, "warm start"),
    ]:
        with pytest.raises(sf.InputError, match=f"it differs in: {differs}"):
            sf.fit(data, **{"rank": 16, **options}, checkpoint=left_behind)
    assert {file: file.read_bytes() for file in left_behind.iterdir()} == before


def test_a_damaged_checkpoint_is_refused(left_behind, ratings, tmp_path):
    file = shutil.copytree(left_behind, tmp_path / "copy") / "run.checkpoint.npz"
    whole = file.read_bytes()
    middle = len(whole) // 2
    for content in (b"", whole[:middle], whole[:middle] + b"junk" + whole[middle + 4 :]):
        file.write_bytes(content)
        with pytest.raises(sf.InputError, match="is damaged"):
            sf.fit(ratings, rank=16, checkpoint=file.parent)


def test_a_failed_save_does_not_lose_the_fit(run, ratings_file, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    command = [
        "fit",
        ratings_file,
        "--out",
        tmp_path / "m",
        "--lambda",
        8,
        "--checkpoint",
        tmp_path,
    ]
    with monkeypatch.context() as patch:
        patch.setattr(sf.Model, "save", full_disk)
        run(*command, code=2)
    assert "Resuming fit after iteration" in run(*command).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


@pytest.mark.parametrize(
    ("name", "given", "iteration"), [("checkpoint-1", {}, 2), ("checkpoint-2", {"lam": 1.0}, 1)]
)
def test_a_stored_checkpoint_resumes_to_the_optimum(name, given, iteration, tmp_path, capsys):
    folder = shutil.copytree(STORED / name, tmp_path / "checkpoint")
    options = {"rank": 2, "tol": 1e-9, "dtype": "float64"}
    resumed = sf.fit(STORED / "ratings.csv", **options, **given, checkpoint=folder)
    assert f"Resuming fit after iteration {iteration}" in capsys.readouterr().err
    expected = sf.fit(STORED / "ratings.csv", **options, lam=resumed.lam)
    assert resumed.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize("name", ["checkpoint-1-events", "checkpoint-3"])
def test_a_stored_search_for_alpha_goes_on_from_its_points(name, tmp_path):
    folder, options = shutil.copytree(STORED / name, tmp_path / name), {"implicit": True, "rank": 2}
    with np.load(folder / "path.checkpoint.npz") as stored:
        points = json.loads(stored["header"].tobytes())["facts"]["points"]
    with watched() as iterations:
        resumed = sf.fit(STORED / "ratings.csv", **options, checkpoint=folder)
    assert resumed.training.path[:2] == [one[1] if isinstance(one, list) else one for one in points]
    assert {count for stage, count in iterations if stage != "fit"} == {1}  # none starts cold
    chosen = {"alpha": resumed.training.notes["alpha"], "lam": resumed.lam}
    expected = sf.fit(STORED / "ratings.csv", **options, **chosen, tol=1e-9)
    assert resumed.objective == pytest.approx(expected.objective, rel=1e-2)


STATES = {
    "published": {"lam": 1, "tol": 0, "accelerate": False},
    "soft-impute": {"lam": 1, "tol": 0, "method": "soft-impute"},
    "ssgd": {"lam": 1, "tol": 0, "method": "ssgd"},
}


@pytest.mark.parametrize("name", STATES)
def test_each_solver_reads_and_writes_its_state_under_the_stored_keys(name, tmp_path):
    ratings, old = STORED / "ratings.csv", STORED / "checkpoint-1-states" / name
    file = "run.checkpoint.npz"
    options = STATES[name] | {"rank": 2, "max_iter": 8, "dtype": "float64"}
    with watched() as iterations:
        resumed = sf.fit(ratings, **options, checkpoint=shutil.copytree(old, tmp_path / "old"))
    assert iterations == [("fit", 7), ("fit", 8)]
    np.testing.assert_allclose(dense(resumed), dense(sf.fit(ratings, **options)), atol=1e-6)
    with interrupted("fit", 6):
        sf.fit(ratings, **options, checkpoint=tmp_path / "new")
    with np.load(tmp_path / "new" / file) as written, np.load(old / file) as expected:
        assert set(written) == set(expected)


def test_a_stored_fit_to_events_goes_on_down_to_the_optimum(tmp_path):
    ratings, old = STORED / "ratings.csv", STORED / "checkpoint-1-states" / "implicit"
    options = {"lam": 1, "implicit": True, "alpha": 2, "rank": 2, "dtype": "float64", "tol": 0}
    with watched() as iterations:
        resumed = sf.fit(
            ratings, **options, max_iter=8, checkpoint=shutil.copytree(old, tmp_path / "old")
        )
    assert iterations == [("fit", 7), ("fit", 8)]
    least = sf.fit(ratings, **options, max_iter=200).objective
    assert resumed.history[5] > resumed.history[6] > resumed.objective > least
