"""`retrain --mlflow-experiment`, on a real MLflow store."""

import pandas as pd

import sparkfastals as sf
from sparkfastals.core import synthetic
from tests.ops.project import USELESS
from tests.tracking import tracking  # noqa: F401


def test_each_run_is_logged_once_and_a_published_model_with_it(project, tracking, same):  # noqa: F811
    from sparkfastals.mlflow import load_model

    project.job.write_text(project.job.read_text() + 'mlflow_experiment = "nightly"\n')
    record = project.retrain("good", "--clip", 0, "inf")
    project.retrain("good"), project.retrain("bad", *USELESS, code=3)
    project.retrain("broken", "--input", project.job.parent / "absent.csv", code=2)
    good, bad, broken = tracking.search_runs(
        experiment_names=["nightly"], order_by=["start_time"], output_format="list"
    )
    statuses = [run.data.tags["status"] for run in (good, bad, broken)]
    assert statuses == ["published", "rejected", "failed"]
    assert good.data.metrics["new.rmse"] == record["new"]["rmse"]
    assert (good.data.params["options.rank"], good.data.params["policy.margin"]) == ("16", "0.01")
    assert same(load_model(f"runs:/{good.info.run_id}/model"), sf.load(project.store))
    assert "model.rank" not in bad.data.metrics


def test_a_failure_to_log_leaves_the_model_published(project, tracking):  # noqa: F811
    tracking.delete_experiment(tracking.create_experiment("deleted"))
    said = project.run("--run-id", "a", "--mlflow-experiment", "deleted").stderr
    assert "not logged to MLflow" in said
    assert project.kept() == ["a"]


def test_a_model_with_times_is_logged_with_them_and_serves_what_is_trending(project, tracking):  # noqa: F811
    project.receive(synthetic.events(300, 100, 9000)[0])
    flags = "--implicit", "--alpha", 3, "--time-col", "time", "--half-life", "2d"
    record = project.retrain("a", *flags, "--mlflow-experiment", "timed")
    (run,) = tracking.search_runs(experiment_names=["timed"], output_format="list")
    assert run.data.params["model.known_until"] == record["data"]["until"]
    assert run.data.metrics["model.half_life_seconds"] == 2 * 86_400
    served = tracking.pyfunc.load_model(f"runs:/{run.info.run_id}/model")
    found = served.predict(pd.DataFrame({"user": [-1]}))
    expected = sf.load(project.store).recommend(-1, min_count=0)["item"].to_pylist()
    assert list(found["items"][0]) == expected
