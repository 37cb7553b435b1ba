"""A fit whose process is killed goes on from its checkpoint, to the very same model."""

import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import sparkfastals as sf
from tests.resuming import interrupted, watched
from tests.support import dense

FAULTS = [sys.executable, Path(__file__).parents[1] / "faults.py"]


@pytest.fixture(scope="module")
def killed(start, ratings_file):
    def fit(checkpoint, stage, iteration):
        command = ["fit", ratings_file, "--out", "model", "--rank", 16, "--checkpoint", checkpoint]
        return start("fit_and_die", stage, iteration, *command, program=FAULTS).finish(
            -signal.SIGKILL
        )

    return fit


@pytest.fixture(scope="module")
def undisturbed(ratings_file):
    return sf.fit(ratings_file, rank=16)


@pytest.fixture(scope="module")
def left_behind(killed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint")
    killed(folder, "λ path 3", 2)
    return folder


def test_killed_in_the_path_and_again_in_the_final_fit(
    killed, left_behind, undisturbed, run, ratings_file, same, awkward
):
    folder = shutil.copytree(left_behind, awkward / "checkpoint")
    assert "Resuming λ path 3 after iteration 2" in killed(folder, "fit", 3).stderr
    result = run("fit", ratings_file, "--out", awkward / "m", "--rank", 16, "--checkpoint", folder)
    assert "Resuming fit after iteration 3" in result.stderr
    resumed = sf.load(awkward / "m")
    assert same(resumed, undisturbed)
    assert resumed.history == undisturbed.history
    assert resumed.training.path == undisturbed.training.path
    assert not list(folder.iterdir())


def test_killed_between_two_values_of_lambda_with_the_checkpoint_on_s3(
    killed, bucket, undisturbed, ratings_file, same
):
    killed(bucket.uri("checkpoint"), "path", 0)
    assert bucket.files()
    with watched() as iterations:
        resumed = sf.fit(ratings_file, rank=16, checkpoint=bucket.uri("checkpoint"))
    assert iterations[0] == ("λ path 2", 1)
    assert same(resumed, undisturbed)
    assert not bucket.files()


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


def test_a_checkpoint_of_the_first_format_resumes(tmp_path, capsys):
    stored = Path(__file__).parents[1] / "stored"
    folder = shutil.copytree(stored / "checkpoint-1", tmp_path / "checkpoint")
    options = {"rank": 2, "tol": 1e-9, "dtype": "float64"}
    resumed = sf.fit(stored / "ratings.csv", **options, checkpoint=folder)
    assert "Resuming fit after iteration 2" in capsys.readouterr().err
    expected = sf.fit(stored / "ratings.csv", **options, lam=resumed.lam)
    assert resumed.objective == pytest.approx(expected.objective, rel=1e-6)


def test_a_checkpoint_in_parts_of_the_second_format_resumes(tmp_path, capsys):
    stored = Path(__file__).parents[1] / "stored"
    folder = shutil.copytree(stored / "checkpoint-2", tmp_path / "checkpoint")
    options = {"rank": 2, "lam": 1.0, "tol": 1e-9, "dtype": "float64"}
    resumed = sf.fit(stored / "ratings.csv", **options, checkpoint=folder)
    assert "Resuming fit after iteration 1" in capsys.readouterr().err
    expected = sf.fit(stored / "ratings.csv", **options)
    assert resumed.objective == pytest.approx(expected.objective, rel=1e-6)


STATES = {
    "published": {"lam": 1, "tol": 0, "accelerate": False},
    "soft-impute": {"lam": 1, "tol": 0, "method": "soft-impute"},
    "ssgd": {"lam": 1, "tol": 0, "method": "ssgd"},
    "implicit": {"lam": 1, "tol": 0, "implicit": True, "alpha": 2},
}


@pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
@pytest.mark.parametrize("name", STATES)
def test_each_solver_reads_and_writes_its_state_under_the_stored_keys(name, tmp_path):
    stored, file = Path(__file__).parents[1] / "stored", "run.checkpoint.npz"
    ratings, old = stored / "ratings.csv", stored / "checkpoint-1-states" / name
    options = STATES[name] | {"rank": 2, "max_iter": 8, "dtype": "float64"}
    with watched() as iterations:
        resumed = sf.fit(ratings, **options, checkpoint=shutil.copytree(old, tmp_path / "old"))
    assert iterations == [("fit", 7), ("fit", 8)]
    np.testing.assert_allclose(dense(resumed), dense(sf.fit(ratings, **options)), atol=1e-6)
    with interrupted("fit", 6):
        sf.fit(ratings, **options, checkpoint=tmp_path / "new")
    with np.load(tmp_path / "new" / file) as written, np.load(old / file) as expected:
        assert set(written) == set(expected)
