"""`sparkfastals.ml` beside the real `pyspark.ml.recommendation.ALS`."""

import inspect

import numpy as np
import pytest
from pyspark.ml.recommendation import ALS, ALSModel

import sparkfastals as sf
from sparkfastals.ml import SoftImputeALS, SoftImputeALSModel

REG = 0.05


@pytest.fixture(scope="module")
def frame(spark, ratings_path):
    columns = "int(user) AS who", "int(item) AS what", "rating AS stars"
    return spark.read.parquet(ratings_path).selectExpr(*columns)


@pytest.fixture(scope="module")
def models(spark, frame, tmp_path_factory):
    """Spark's and ours, from one program."""
    # Without checkpoints, this many iterations of Spark's ALS overflow the JVM's stack.
    spark.sparkContext.setCheckpointDir(str(tmp_path_factory.mktemp("checkpoints")))

    def program(kind):
        als = kind(rank=3, regParam=REG, userCol="who", itemCol="what", ratingCol="stars", seed=-7)
        return als.setMaxIter(25).setNumBlocks(1).setPredictionCol("guess").fit(frame)

    return program(ALS), program(SoftImputeALS)


def features(frame):
    return {row.id: np.array(row.features) for row in frame.collect()}


def test_reg_param_gives_the_objective_of_spark(models, ratings):
    def objective(model):
        users, items = features(model.userFactors), features(model.itemFactors)
        a, b = np.stack(ratings.user.map(users)), np.stack(ratings.item.map(items))
        loss = np.square(ratings.rating - (a * b).sum(axis=1)).sum()
        # REG · (‖a‖² + ‖b‖²) at the best split of scale between the two, which no prediction sees.
        return loss + 2 * REG * np.linalg.norm(a) * np.linalg.norm(b)

    theirs, ours = map(objective, models)
    assert ours == pytest.approx(theirs, rel=2e-3)
    assert ours == pytest.approx(2 * models[1].model.objective, rel=1e-3)
    assert models[1].summary.regParam == pytest.approx(REG)


def test_results_have_the_schemas_of_spark(models, frame):
    def schemas(model):
        results = [
            model.transform(frame),
            model.userFactors,
            model.itemFactors,
            model.recommendForAllUsers(numItems=2),
            model.recommendForAllItems(numUsers=2),
            model.recommendForUserSubset(dataset=frame, numItems=2),
            model.recommendForItemSubset(dataset=frame, numUsers=2),
        ]
        return [result.schema.simpleString() for result in results]

    for theirs, ours in zip(*map(schemas, models), strict=True):
        assert ours == theirs
    assert models[1].rank == models[0].rank


@pytest.mark.parametrize("strategy", ["nan", "DROP"])
def test_predictions_and_cold_starts_are_those_of_spark(models, spark, strategy):
    pairs = spark.sql(
        "SELECT * FROM VALUES (10, 500), (187, 461), (13, 480), (11, 500), (10, 7) AS t(who, what)"
    )
    theirs, ours = (
        sorted(model.copy().setColdStartStrategy(strategy).transform(pairs).collect())
        for model in models
    )
    assert len(ours) == (5 if strategy == "nan" else 3)
    np.testing.assert_allclose(ours, theirs, atol=0.03)


def test_a_subset_gets_the_recommendations_of_spark(models, spark):
    asked = spark.sql("SELECT * FROM VALUES (10), (10), (187), (11) AS t(who)")
    theirs, ours = (dict(model.recommendForUserSubset(asked, 50).collect()) for model in models)
    assert ours.keys() == theirs.keys() == {10, 187}
    for user in ours:
        assert dict(ours[user]) == pytest.approx(dict(theirs[user]), abs=0.05)


def test_every_param_and_method_of_als_is_there(models):
    theirs, ours = ALS(), SoftImputeALS()
    defaults = {p.name: value for p, value in theirs.extractParamMap().items()}
    del defaults["regParam"], defaults["seed"]
    assert {name: ours.getOrDefault(name) for name in defaults} == defaults
    assert ours.getRegParam() is None
    for kind, mine in ((ALS, SoftImputeALS), (ALSModel, SoftImputeALSModel)):
        public = {name for name, _ in inspect.getmembers(kind) if not name.startswith("_")}
        assert public - set(dir(mine)) == set()


@pytest.mark.parametrize("name", ["implicitPrefs", "nonnegative"])
def test_what_we_lack_is_refused_by_name(name, frame):
    als = SoftImputeALS(**{name: False})
    with pytest.raises(sf.InputError, match=name):
        SoftImputeALS(**{name: True})
    with pytest.raises(sf.InputError, match=name):
        als.fit(frame, {als.getParam(name): True})


@pytest.mark.slow
def test_tuning_matches_or_beats_spark_on_movielens(spark, real_data):
    from pyspark.ml.evaluation import RegressionEvaluator

    train, test = (
        spark.read.csv(str(real_data / "ml-100k" / name), "user int, item int, rating float", "\t")
        for name in ("u1.base", "u1.test")
    )
    error = RegressionEvaluator(labelCol="rating").evaluate
    theirs, ours = (
        error(kind(coldStartStrategy="drop", seed=0).setNumBlocks(1).fit(train).transform(test))
        for kind in (ALS, SoftImputeALS)
    )
    print(theirs, ours)
    assert ours < theirs
