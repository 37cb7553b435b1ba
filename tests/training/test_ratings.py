"""The search for λ, against converged fits on a grid that is scored on unseen entries."""

import numpy as np
import pyarrow as pa
import pytest

import sparkfastals as sf
from sparkfastals.core import synthetic
from sparkfastals.engines.local import LocalEngine
from sparkfastals.engines.views import Cells

pytestmark = pytest.mark.filterwarnings(
    "ignore::sparkfastals.ConvergenceWarning", "ignore::sparkfastals.DataWarning"
)


def low_rank(spectrum, noise, share, shape=(300, 200)):
    """A table with gaps, and the whole of it."""
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(rows, len(spectrum))) for rows in shape)
    full = left * spectrum @ right.T + noise * rng.normal(size=shape)
    return np.where(rng.random(shape) < share, full, np.nan), full


def barely_enough():
    return low_rank([1, 1, 1], 0.02, 0.09)


def error_in_gaps(model, x, full):
    return np.sqrt(np.mean((model.complete(x) - full)[np.isnan(x)] ** 2))


@pytest.fixture(scope="module")
def split():
    table = synthetic.ratings(1500, 600, 120_000, rank=20, noise=0.7)
    return table[:90_000], table[90_000:]


def rmse(model, test):
    return np.sqrt(np.mean((model.predict(test["user"], test["item"]) - test["rating"]) ** 2))


@pytest.mark.parametrize(
    ("options", "loss"), [({}, 0.002), ({"weighting": 0}, 0.002), ({"rank": 10}, 0.004)], ids=str
)
def test_ratings_get_the_accuracy_of_the_best_lambda_for_the_passes_of_about_one_fit(
    options, loss, split, monkeypatch
):
    (train, test), passes, by_block = split, [], LocalEngine.by_block
    monkeypatch.setattr(
        LocalEngine,
        "by_block",
        lambda *given, **named: passes.append(1) or by_block(*given, **named),
    )
    model = sf.fit(train, **options)
    assert len(passes) <= 44
    assert model.converged
    grid = [sf.fit(train, **options, lam=model.lam * 1.2**k) for k in range(-2, 3)]
    errors = [rmse(one, test) for one in grid]
    assert min(errors) < min(errors[0], errors[-1])
    assert rmse(model, test) <= (1 + loss) * min(errors)


def test_the_weights_own_scale_changes_only_lambda(split):
    train, test = split
    plain = sf.fit(train)
    heavy = sf.fit(train.append_column("w", pa.array(np.full(len(train), 64.0))), weight_col="w")
    assert heavy.training.path[0]["lam"] == pytest.approx(64 * plain.training.path[0]["lam"], 0.02)
    assert rmse(heavy, test) == pytest.approx(rmse(plain, test), 0.003)


def test_a_tolerance_or_a_warm_start_makes_the_last_fit_converge(split):
    train = split[0]
    quick = sf.fit(train)
    optimum = sf.fit(train, lam=quick.lam, tol=1e-7).objective
    assert quick.objective > 1.001 * optimum
    assert sf.fit(train, tol=1e-6).objective == pytest.approx(optimum, 3e-5)
    stale = sf.fit(train[:3000], lam=3)
    assert sf.fit(train, warm_start=stale).objective == pytest.approx(optimum, 1e-3)
    assert len(sf.fit(train, tol=0, max_iter=5).history) == 5


def test_directions_far_fainter_than_the_first_are_still_found():
    x, full = low_rank([1, 1, 1e-3, 1e-3], 1e-4, 0.4)
    assert error_in_gaps(sf.fit(x), x, full) < 2e-4


def test_entries_that_barely_decide_the_factors_get_a_path_that_settles():
    x, full = barely_enough()
    model = sf.fit(x)
    assert all(point["iterations"] > 1 for point in model.training.path[1:])
    assert error_in_gaps(model, x, full) < 0.12  # one iteration at each λ leaves 0.14


def test_noise_alone_gets_next_to_no_factors():
    x, full = low_rank([], 1, 0.3)
    assert error_in_gaps(sf.fit(x), x, full) < 1.001 * error_in_gaps(sf.fit(x, lam=1e9), x, full)


def test_one_gross_error_among_the_held_out_entries_does_not_set_the_first_lambda():
    x = low_rank([1, 1], 0.5, 1)[0]
    with sf.observed(x) as data:
        blocks = data._blocks.engine.by_block(0, Cells(0, 0.0, 0.1))
    block = blocks[0]
    cell = block.rows[np.flatnonzero(np.diff(block.indptr))[0]], block.indices[0]
    clean = sf.fit(x).training.path[0]["lam"]
    x[cell] = 3000
    assert sf.fit(x).training.path[0]["lam"] < 1.5 * clean


def test_a_fit_without_biases_is_not_stopped_by_the_first_swing_of_its_error(real_data):
    """These are the Estimator's defaults. Stopping there would leave an error of 1.19."""
    rows = np.loadtxt(real_data / "ml-100k/u.data", np.int32)
    table = pa.table({"user": rows[:, 0], "item": rows[:, 1], "rating": rows[:, 2].astype(float)})
    tenth = np.arange(len(rows)) % 10 == 9
    train, test = table.filter(~tenth), table.filter(tenth)
    options = {"rank": 10, "center": "none", "weighting": 1}
    model = sf.fit(train, **options)
    errors = [point["error"] for point in model.training.path]
    assert errors[2] > errors[1]
    best = min(rmse(sf.fit(train, lam=lam, **options), test) for lam in (6, 8, 11))
    assert rmse(model, test) < 1.005 * best


def test_thin_ratings_without_biases_get_a_path_that_settles():
    model = sf.fit(synthetic.ratings(2000, 300, 12_000), rank=10, center="none")
    assert all(point["iterations"] > 1 for point in model.training.path[1:])
