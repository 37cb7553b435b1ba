"""`retrain --mlflow-experiment`, on a real MLflow store."""

import sparkfastals as sf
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
