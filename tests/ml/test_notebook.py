"""The Databricks notebook's cells, in order, on a local Connect server."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from sparkfastals.ml import SoftImputeALSModel
from tests.tracking import tracking  # noqa: F401

NOTEBOOK = Path(__file__).parents[2] / "jobs" / "databricks_notebook.py"


@pytest.fixture
def run_notebook(connect, tracking):  # noqa: F811
    """Runs it with these widget values. Returns its variables, and what it displayed as `shown`."""

    def run(**values):
        shown, given = [], set(values)

        def text(name, default, label):
            given.discard(name)
            values.setdefault(name, default)

        def display(value):
            shown.append(value.collect() if hasattr(value, "collect") else value)

        dbutils = SimpleNamespace(widgets=SimpleNamespace(text=text, get=values.__getitem__))
        header, _, source = NOTEBOOK.read_text().partition("\n")
        assert header == "# Databricks notebook source"
        variables = {"spark": connect, "dbutils": dbutils, "display": display, "shown": shown}
        for number, cell in enumerate(source.split("\n# COMMAND ----------\n")):
            exec(compile(cell, f"cell {number}", "exec"), variables)
        assert not given
        return SimpleNamespace(**variables)

    return run


def test_it_runs_as_it_is_on_made_up_ratings(run_notebook):
    done = run_notebook(rank="4")
    assert len(done.trial.summary.lambdaPath) > 2
    assert done.figures["rmse"] < 0.3 * done.figures["mean_rmse"]
    assert [len(row.recommendations) for row in done.shown[-2]] == [10] * 20
    assert list(map(len, done.shown[-1]["items"])) == [10] * 3
    assert done.mlflow.get_run(done.logged.run_id).data.metrics["test.rmse"] == done.figures["rmse"]


def test_it_runs_on_made_up_events(run_notebook):
    done = run_notebook(feedback="events", columns="who, what", rank="12", alpha_lambda="3, 10")
    assert done.model.model.options.implicit
    assert done.figures["ndcg"] > 2 * done.figures["popular_ndcg"]
    assert [len(row.recommendations) for row in done.shown[-2]] == [10] * 20
    assert list(map(len, done.shown[-1]["items"])) == [10] * 3


def test_it_runs_on_a_table_without_cache(
    run_notebook, connect, ratings, ratings_path, refuse_cache, tmp_path
):
    connect.read.parquet(ratings_path).toDF("who", "what", "stars").createTempView("stars")
    try:
        done = run_notebook(
            ratings_table="stars",
            columns="who, what, stars",
            rank="2",
            reg_param="0.05",
            staging=str(tmp_path / "staging"),
            model_path=str(tmp_path / "model"),
            registered_model="stars",
            output_table="best",
        )
        best = connect.read.table("best").selectExpr("who", "inline(recommendations)").collect()
    finally:
        connect.catalog.dropTempView("stars")
        connect.sql("DROP TABLE IF EXISTS best")
    assert done.figures["rmse"] < 0.5 * done.figures["mean_rmse"]
    assert {row.who for row in best} == set(ratings.user)
    assert not {row[:2] for row in best} & set(zip(ratings.user, ratings.item, strict=True))
    assert SoftImputeALSModel.load(tmp_path / "model").summary.numRatings == len(ratings)
    assert done.sparkfastals.mlflow.load_model("models:/stars/1").lam == done.model.model.lam
    assert not list((tmp_path / "staging").iterdir())
