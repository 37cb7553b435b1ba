"""Lists that follow trends, or lean on the most popular items."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sparkfastals as sf
from sparkfastals.core import memory, synthetic
from sparkfastals.engines.summary import Ingested
from sparkfastals.kernels.ranks import count_ahead
from sparkfastals.model.data import blend_in
from sparkfastals.solvers.implicit import ImplicitAls
from sparkfastals.training.trends import backtest

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
TIMED = {"implicit": True, "time_col": "time", "rank": 16}
FIXED = TIMED | {"alpha": 3, "lam": 10}


@pytest.fixture(scope="module")
def log():
    train, test = synthetic.events(800, 300, 30_000)
    return train.to_pandas(), test.to_pandas()[:1500]


@pytest.fixture(scope="module")
def model(log):
    return sf.fit(log[0], **TIMED)


def faded(rows, half_life, end):
    first = rows.groupby(["item", "user"]).time.min()
    ages = np.maximum((end - first).dt.total_seconds(), 0)
    return (0.5 ** (ages / (half_life or np.inf))).groupby("item").sum().to_numpy()


def by_the_formula(model, rows, end):
    """The scale and the bias that docs/events.md gives."""
    blend = blend_in(model)
    count, recent, lifted = (
        faded(rows, h, end) for h in (None, blend.half_life, blend.lift_half_life)
    )
    lift = (lifted / lifted.mean() + 0.1) / (count / count.mean() + 0.1)
    return lift**blend.power, recent + 2 * count / np.sort(count)[-20:].mean()


def test_lists_beat_the_fit_without_times_and_both_simple_lists(log, model):
    train, test = log
    facts = sf.evaluate(model, test, exclude=train)
    plain = sf.fit(train[["user", "item"]], implicit=True, rank=16)
    assert facts["ndcg"] > 1.15 * sf.evaluate(plain, test, exclude=train)["ndcg"]
    assert facts["ndcg"] > facts["trending_ndcg"] > 1.15 * facts["popular_ndcg"]


def test_scales_and_biases_follow_the_faded_counts(log, model):
    scale, trend = by_the_formula(model, log[0], log[0].time.max())
    assert blend_in(model).power > 0
    np.testing.assert_allclose(model.items.scale, scale, rtol=1e-4)
    np.testing.assert_allclose(model.items.bias, blend_in(model).unit * trend, rtol=1e-4)
    assert pd.Timestamp(model.training.notes["known_until"]) == log[0].time.max().tz_localize("UTC")


def test_lists_agree_with_predictions_and_a_stranger_gets_what_is_trending(log, model):
    for user in (3, -1):
        scores, best = model.predict(user, model.item_ids), model.recommend(user, 10, min_count=1)
        order = np.argsort(-scores, kind="stable")[:10]
        assert best["item"].to_pylist() == model.item_ids[order].tolist()
        assert best["score"].to_pylist() == scores[order].tolist()
    trend = by_the_formula(model, log[0], log[0].time.max())[1]
    assert order.tolist() == np.argsort(-trend)[:10].tolist()


def test_times_with_no_trend_change_nothing(log, capsys):
    shuffled = log[0].drop_duplicates(["user", "item"])
    shuffled = shuffled.assign(time=np.random.default_rng(0).permutation(shuffled.time))
    assert blend_in(sf.fit(shuffled, **TIMED)) is None
    assert capsys.readouterr().err.count("no trend") == 1
    timed, plain = (sf.fit(shuffled, **FIXED | {"time_col": name}) for name in ("time", None))
    assert "pass time_col='time'" in capsys.readouterr().err
    assert timed.recommend([1, 2, -1], min_count=1) == plain.recommend([1, 2, -1], min_count=1)


def test_the_backtest_judges_no_fit_on_events_that_it_has_seen(log, monkeypatch):
    """The search's fit starts the backtest, so the search may not see the windows either."""
    fitted, step, trial = [], ImplicitAls.step, backtest.Trial

    def noting_step(solver, *arguments):
        fitted.append(solver.problem.entries)
        return step(solver, *arguments)

    def noting_trial(panel, factors, counts):
        judged.append((max(fitted), counts.values[:, 0].sum()))
        return trial(panel, factors, counts)

    judged = []
    monkeypatch.setattr(ImplicitAls, "step", noting_step)
    monkeypatch.setattr(backtest, "Trial", noting_trial)
    sf.fit(log[0], **TIMED)
    assert len(judged) == 5
    assert all(seen <= past for seen, past in judged)
    assert all(seen == past for seen, past in judged[1:])


def test_a_log_whose_windows_hold_most_of_it_is_searched_whole(log, recwarn):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(log[0].index * 3 // len(log[0]), "D")
    timed, plain = (
        sf.fit(log[0].assign(time=days), **TIMED | {"time_col": name}) for name in ("time", None)
    )
    assert timed.training.path == plain.training.path != []


def test_stray_times_change_little_and_are_named(log, model):
    train = log[0].copy()
    train.loc[:19, "time"] = [pd.Timestamp("1970-01-01"), pd.Timestamp("2099-01-01")] * 10
    with pytest.warns(sf.DataWarning, match="10 of the times lie far beyond"):
        found = sf.fit(train, **TIMED)
    assert found.training.notes["known_until"] == model.training.notes["known_until"]
    ours, clean = (sf.evaluate(m, log[1], exclude=train)["ndcg"] for m in (found, model))
    assert ours > 0.93 * clean


def test_what_is_given_is_kept(log, tmp_path):
    given = sf.fit(log[0], **FIXED, half_life=pd.Timedelta("36h"), trend=2)
    given.save(tmp_path)
    for copy in (sf.load(tmp_path), pickle.loads(pickle.dumps(given))):
        assert (blend_in(copy).half_life, blend_in(copy).weight) == (36 * 3600, 2)
        assert copy.recommend([1, -1], min_count=1) == given.recommend([1, -1], min_count=1)
    assert not sf.fit(log[0], **FIXED, trend=0).items.bias.any()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"implicit": True, "half_life": "3d"}, "time_col"),
        ({"half_life": "3d"}, "implicit=True"),
        (TIMED | {"half_life": 3}, "its unit"),
        (TIMED | {"trend": -1}, "trend"),
    ],
)
def test_options_that_cannot_apply_are_refused(log, options, said):
    with pytest.raises(sf.InputError, match=said):
        sf.fit(log[0], **options)


@pytest.mark.filterwarnings("ignore::sparkfastals.DataWarning")
@pytest.mark.parametrize("rows", [1, 2, 40])
@pytest.mark.parametrize("given", [{}, {"half_life": "1d"}])
def test_tiny_logs_and_equal_times_fit(log, rows, given):
    for data in (log[0][:rows], log[0][:rows].assign(time=1_700_000_000)):
        assert np.isfinite(sf.fit(data, **TIMED, **given).predict(0, data.item)).all()


def test_folding_in_gives_back_what_the_fit_had(log):
    train = log[0]
    model = sf.fit(train, **FIXED, tol=1e-9, dtype="float64")
    own = train[train.user == 3]
    again = model.fold_in(own, time_col="time")
    np.testing.assert_allclose(
        again.predict(3, model.item_ids), model.predict(3, model.item_ids), atol=2e-3
    )
    rising = model.item_ids[model.items.bias.argmax()]
    events = train[train.item == rising]
    twin = model.fold_in(events.assign(item=9999), "items", time_col="time")
    with pytest.warns(sf.DataWarning, match="no times"):
        kept = model.fold_in(events[["user", "item"]], "items")
    for other, item in ((twin, 9999), (kept, rising)):
        expected = model.predict([3, 5, -1], rising)
        np.testing.assert_allclose(other.predict([3, 5, -1], item), expected, rtol=1e-2)


def test_a_warm_start_and_similar_items_see_the_factors_alone(log):
    timed, plain = (sf.fit(log[0], **FIXED, trend=trend) for trend in (3, 0))
    assert timed.similar_items() == plain.similar_items()
    one, other = (sf.fit(log[0], **FIXED, warm_start=start) for start in (timed, plain))
    assert one.history == other.history


def test_a_test_on_the_models_past_is_said_without_being_asked(log, model, run, tmp_path):
    with pytest.warns(sf.DataWarning, match="99 rows of the test data are from before"):
        sf.evaluate(model, pd.concat([log[0][-100:], log[1]]))
    model.save(tmp_path / "model")
    log[1].to_parquet(test := tmp_path / "test.parquet")
    result = run("evaluate", tmp_path / "model", test)
    assert ("trending" in result.stdout, "from before" in result.stderr) == (True, False)
    assert sf.evaluate(model, log[1][["user", "item"]]) == sf.evaluate(model, log[1])

    log[0][-500:].to_parquet(test)
    run("report", tmp_path / "model", test, "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    recent = faded(log[0], blend_in(model).half_life, log[0].time.max())
    rising = model.item_ids[
        np.argmax(recent / recent.sum() - model.items.count / model.items.count.sum())
    ]
    for text in ("from before", "<th>Trending</th>", f'1</td><td class="id">{rising}</td>'):
        assert text in page


def thin_log(seed, count):
    rng, appeal = np.random.default_rng(seed), 1 / (np.arange(1000) + 20.0)
    items = rng.choice(1000, count, p=appeal / appeal.sum())
    return pd.DataFrame(
        {
            "user": rng.integers(0, 2000, count),
            "item": items,
            "time": 1.6e9 + 1e7 * rng.random(count),
        }
    )


@pytest.mark.filterwarnings("ignore:The model's lists do no better")
@pytest.mark.parametrize(
    ("seed", "time_col", "trend"), [(1, None, False), (0, "time", False), (1, "time", True)]
)
def test_a_thin_log_does_not_lose_to_the_most_popular_items(seed, time_col, trend, recwarn):
    """By chance, the last of these logs seems to have a trend, which must do no harm either."""
    train, test = thin_log(seed, 7000), thin_log(9, 20_000)[["user", "item"]]
    model = sf.fit(train, implicit=True, time_col=time_col, rank=16)
    assert (model.kind.name, blend_in(model).fades) == ("popular events", False)
    assert any("no tastes" in str(warning.message) for warning in recwarn) != trend
    with pytest.warns(sf.DataWarning, match="no better"):
        alone = sf.evaluate(
            sf.fit(train, implicit=True, trend=0, alpha=20, lam=20, rank=16), test, exclude=train
        )
    facts = sf.evaluate(model, test, exclude=train)
    assert facts["ndcg"] > 0.98 * facts["popular_ndcg"] > 1.2 * alone["ndcg"]
    assert model.rank < 16
    assert model.recommend(-1, 1)["score"][0].as_py() == model.predict(-1, model.item_ids).max()


def test_places_in_a_list_are_those_of_a_full_sort():
    rng = np.random.default_rng(0)
    products, scale, bias = (
        rng.integers(-3, 4, n).astype(np.float32) for n in ((9, 300), 300, 300)
    )
    users, items = (rng.integers(0, n, 2000).astype(np.uint64) for n in products.shape)
    count_ahead(products, scale, bias, users, items, 20, ahead := np.empty(2000, np.int64))
    places = np.argsort(np.argsort(-(products * scale + bias), kind="stable"))[users, items]
    assert np.array_equal(np.minimum(ahead, 20), np.minimum(places, 20))


@pytest.mark.slow
@pytest.mark.parametrize("larger", ["user", "item"])
def test_spark_chooses_the_same_with_either_side_distributed(
    log, spark, larger, monkeypatch, tmp_path
):
    from sparkfastals.ml import SoftImputeALS

    train = log[0].assign(**{larger: log[0][larger] * 8 + log[0].index % 8})
    monkeypatch.setattr(memory, "DISTRIBUTED_ROWS", 100)
    monkeypatch.setattr(memory, "DISTRIBUTED_RATIO", 1)
    monkeypatch.setattr(memory, "SHARD_ROWS", train[larger].nunique() // 2 + 1)
    monkeypatch.setattr(backtest, "_WINDOWS", (2, 2))
    monkeypatch.setattr(backtest, "_ITERATIONS", 2)
    same = {"rank": 4, "alpha": 3.0, "lam": 4.0, "weighting": 0.5, "confidence": "log"}
    here = sf.fit(train, implicit=True, time_col="time", max_iter=1, **same)
    sides, choose = [], backtest._panels

    def noting(data: Ingested, edges):
        sides.append(data.engine.distributed_side)
        return choose(data, edges)

    monkeypatch.setattr(backtest, "_panels", noting)
    train.to_parquet(tmp_path / "log.parquet", coerce_timestamps="us")
    frame = spark.read.parquet(str(tmp_path / "log.parquet"))
    estimator = SoftImputeALS(implicitPrefs=True, ratingCol="", timeCol="time", maxIter=1, **same)
    there = estimator.setColdStartStrategy("fallback").fit(frame)
    assert sides == [["user", "item"].index(larger)]
    assert blend_in(there.model).half_life == blend_in(here).half_life is not None
    assert there.model.kind is here.kind
    pairs = [*train.user[:9], -1], train.item[:10]
    np.testing.assert_allclose(there.model.predict(*pairs), here.predict(*pairs), atol=1e-3)


def test_spark_mls_factors_carry_the_trend(model, spark):
    from sparkfastals.ml import SoftImputeALSModel

    there, rising = SoftImputeALSModel(model), model.item_ids[model.items.bias.argmax()]
    user = there.userFactors.where("id = 3").first().features
    item = there.itemFactors.where(f"id = {rising}").first().features
    assert len(user) == there.rank == model.options.rank + 1
    assert np.dot(user, item) == pytest.approx(model.predict(3, rising)[0], abs=1e-3)


@pytest.mark.filterwarnings("ignore::sparkfastals.DataWarning")
def test_spark_judges_lists_alike(log, model, spark):
    test = pd.concat([log[0][-10:], log[1][:200]])
    with pytest.warns(sf.DataWarning, match="9 rows of the test data"):
        there = sf.evaluate(model, spark.createDataFrame(test))
    assert there == pytest.approx(sf.evaluate(model, test))


@pytest.mark.filterwarnings("ignore::sparkfastals.DataWarning")
def test_on_a_real_shop_times_beat_the_fit_without_them(real_data):
    events = pd.read_parquet(real_data / "online-retail/events.parquet")[["user", "item", "time"]]
    train, test = sf.split(events, "7d", time_col="time")
    timed, plain = (
        sf.evaluate(sf.fit(train, implicit=True, time_col=column, rank=16), test, 20, train)
        for column in ("time", None)
    )
    assert timed["ndcg"] > 1.15 * max(plain["ndcg"], timed["trending_ndcg"])


def test_a_thin_fit_that_is_well_ahead_keeps_its_lead(real_data):
    pairs = pd.read_parquet(real_data / "amazon-toys/events.parquet").sort_values(
        "time", kind="stable"
    )
    pairs = pairs[["user", "item"]][len(pairs) // 2 :][:5250].sample(frac=1, random_state=0)
    train, test = pairs[:3500], pairs[3500:]
    models = [sf.fit(train, implicit=True, rank=16, seed=seed) for seed in range(6)]
    found = [sf.evaluate(model, test, 20, train) for model in models]
    assert np.mean([facts["ndcg"] / facts["popular_ndcg"] for facts in found]) > 1.3
