"""What `launch emr` would send, and what it refuses, by dry runs."""

import json
import sys
from pathlib import Path

import botocore.session
import click
import pytest
from botocore.validate import validate_parameters

from sparkfastals.cli.launched import examine
from sparkfastals.cli.main import cli
from sparkfastals.core.bundle import WHEEL_NAME
from sparkfastals.ops.launching import emr_plan

ROOT = Path(__file__).parents[2]
FIT = ["fit", "s3://data/ratings", "--out", "s3://data/model"]
BROADCAST = [*FIT, "--method", "als"]  # which distributes no side


@pytest.fixture
def dry_run(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)  # so that nothing can be sent
    monkeypatch.setattr(emr_plan, "build_wheel", lambda: b"a wheel")

    def invoke(*flags, job=FIT, code=0):
        flags = ["--staging", "s3://bucket/x", "--shape", 10**6, 10**4, "--dry-run", *flags]
        result = run("launch", "emr", *flags, *job, code=code)
        return result.stderr if code else json.loads(result.stdout)

    return invoke


def uploaded(requests, name):
    return next(put["Body"] for put in requests["PutObject"] if put["Key"].endswith(name))


def groups(requests):
    found = requests["RunJobFlow"]["Instances"]["InstanceGroups"]
    return [(g["InstanceRole"], g["Market"], g["InstanceType"], g["InstanceCount"]) for g in found]


def test_the_cluster_ends_by_itself_and_opens_nothing(dry_run):
    requests = dry_run("--subnet", "subnet-1", "--service-role", "S", "--instance-profile", "P")
    cluster = requests["RunJobFlow"]
    instances = {k: v for k, v in cluster["Instances"].items() if k != "InstanceGroups"}
    assert instances == {  # no key pair and no security group
        "KeepJobFlowAliveWhenNoSteps": False,
        "TerminationProtected": False,
        "Ec2SubnetId": "subnet-1",
    }
    assert cluster["AutoTerminationPolicy"] == {"IdleTimeout": 900}
    assert [step["ActionOnFailure"] for step in cluster["Steps"]] == ["TERMINATE_CLUSTER"]
    assert (cluster["ServiceRole"], cluster["JobFlowRole"]) == ("S", "P")
    assert all(put.keys() == {"Bucket", "Key", "Body"} for put in requests["PutObject"])  # no ACL
    python = cluster["Configurations"][0]["Configurations"][0]["Properties"]["PYSPARK_PYTHON"]
    assert f"{python} -m pip install" in uploaded(requests, "bootstrap.sh")


def test_spot_nodes_hold_only_executors(dry_run):
    requests = dry_run("--workers", 1, "--spot-workers", 3, "--worker-type", "r6g.2xlarge")
    assert groups(requests) == [
        ("MASTER", "ON_DEMAND", "m5.xlarge", 1),
        ("CORE", "ON_DEMAND", "r6g.2xlarge", 1),
        ("TASK", "SPOT", "r6g.2xlarge", 3),
    ]
    yarn = requests["RunJobFlow"]["Configurations"][-1]["Properties"]
    assert yarn["yarn.node-labels.am.default-node-label-expression"] == "CORE"
    given = settings(requests)
    assert (given["spark.executor.instances"], given["spark.executor.cores"]) == ("4", "8")


def test_with_spot_nodes_the_factors_have_a_home_in_the_launchs_folder(dry_run, tmp_path):
    (tmp_path / "job.py").touch()
    name = "spark.sparkfastals.staging"
    for job in (FIT, [tmp_path / "job.py"]):
        step = json.loads(uploaded(dry_run("--spot-workers", 1, job=job), "step.json"))
        assert step["settings"][name] == f"{step['results']}/factors"
    assert name not in settings(dry_run())


def properties(requests):
    found = requests["RunJobFlow"]["Configurations"]
    return {one["Classification"]: one["Properties"] for one in found}


def test_every_cluster_reads_delta(dry_run):
    requests = dry_run()
    assert properties(requests)["delta-defaults"] == {"delta.enabled": "true"}
    assert settings(requests)["spark.sql.catalog.spark_catalog"].endswith(".DeltaCatalog")
    assert "spark-hive-site" not in properties(requests)  # which would need rights to Glue


def test_a_table_gets_glue_unless_the_settings_name_its_catalog(dry_run):
    def reading(table, *flags, code=0):
        job = ["evaluate", "s3://data/m", table, "--exclude", table, "--format", "table"]
        return dry_run(*flags, job=job, code=code)

    for name in ("shop.ratings", "spark_catalog.shop.ratings", "ratings"):
        requests = reading(name)
        [factory] = properties(requests)["spark-hive-site"].values()
        assert factory.endswith(".AWSGlueDataCatalogHiveClientFactory")
        assert settings(requests)["spark.sql.catalogImplementation"] == "hive"
    for name, setting in [
        ("shop.ratings", "spark.hadoop.hive.metastore.uris=thrift://metastore.example:9083"),
        ("lake.shop.ratings", "spark.sql.catalog.lake=org.apache.iceberg.spark.SparkCatalog"),
    ]:
        assert "spark-hive-site" not in properties(reading(name, "--conf", setting))
    assert "has no catalog lake" in reading("lake.shop.ratings", code=2)


def disks(requests):
    found = requests["RunJobFlow"]["Instances"]["InstanceGroups"]
    volumes = [g.get("EbsConfiguration", {}).get("EbsBlockDeviceConfigs", []) for g in found]
    return [sum(v["VolumeSpecification"]["SizeInGB"] for v in group) for group in volumes]


def test_the_workers_get_the_disk_that_is_asked_for(dry_run):
    assert disks(dry_run()) == [0, 0]  # EMR's own
    requests = dry_run("--disk-gb", 500, "--spot-workers", 1)
    assert disks(requests) == [0, 500, 500]
    service = botocore.session.get_session().get_service_model("emr")
    validate_parameters(requests["RunJobFlow"], service.operation_model("RunJobFlow").input_shape)


def settings(requests):
    return json.loads(uploaded(requests, "step.json"))["settings"]


def test_instance_types_and_memory_follow_the_problem(dry_run):
    whole = dry_run("--shape", 50 * 10**6, 10**6, job=[*FIT, "--method", "als"])
    assert [kind for _, _, kind, _ in groups(whole)] == ["r5.12xlarge", "r5.4xlarge"]
    assert int(settings(whole)["spark.driver.maxResultSize"][:-1]) << 20 > 50 * 10**6 * 64 * 4
    distributed = dry_run("--shape", 50 * 10**6, 10**5)
    assert [kind for _, _, kind, _ in groups(distributed)] == ["m5.xlarge", "r5.2xlarge"]


@pytest.mark.parametrize(
    ("users", "method"), [(4 * 10**6, "als"), *((n * 10**6, "softimpute-als") for n in (4, 100))]
)
def test_every_core_is_used(dry_run, users, method):
    requests = dry_run("--shape", users, 50_000, job=[*FIT, "--method", method])
    machines = {
        "m5.xlarge": (4, 16),
        "r5.xlarge": (4, 32),
        "r5.2xlarge": (8, 64),
        "r5.4xlarge": (16, 128),
    }
    (cores, gib), given = machines[groups(requests)[1][2]], settings(requests)
    assert int(given["spark.executor.cores"]) == cores
    taken = sum(int(given[f"spark.executor.{name}"][:-1]) for name in ("memory", "memoryOverhead"))
    assert taken < 0.6 * gib * 1024


def test_the_blocks_get_cache_and_disk(dry_run):
    requests = dry_run("--entries", 10**10, "--workers", 2, "--spot-workers", 6)
    assert groups(requests)[1][2] == "r5.4xlarge"  # 128 GiB, for an eighth of 480 GB
    assert disks(requests)[1] * 2 * 2**30 > 51 * 10**10  # on the on-demand workers alone
    yarn = requests["RunJobFlow"]["Configurations"][-1]["Properties"]
    assert yarn["yarn.nodemanager.pmem-check-enabled"] == "false"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--shape 4000000 4000000", "memory for only 1 of its 4 cores"),
        ("--shape 9 9 --entries 10000000000", "every iteration will read the disk"),
    ],
)
def test_a_worker_type_that_will_be_slow_is_named(run, flags, message):
    launch = [
        "launch",
        "emr",
        "--staging",
        "s3://bucket",
        "--dry-run",
        "--worker-type",
        "r5.xlarge",
    ]
    assert message in run(*launch, *flags.split(), *BROADCAST).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--shape 25000000 25000000 --driver-type m5.xlarge", "set --driver-type to r5.8xlarge"),
        ("--shape 25000000 25000000 --worker-type m5.xlarge", "set --worker-type to r5.4xlarge"),
        ("--shape 2000000000 2000000000", "Lower the rank"),
        ("--worker-type m5.xlarge --conf spark.executor.memoryOverhead=20g", "An executor"),
        ("--entries 10000000000 --disk-gb 100", "Raise --workers, or --disk-gb"),
        ("--worker-type t2.micro", "Choose a c, m or r type"),
        ("--release emr-6.15.0", "emr-7.1.0 or later"),
        ("--staging s3://key:secret@bucket/x", "no credentials"),
        ("--staging /tmp/x", "s3://bucket/folder"),
    ],
)
def test_settings_that_cannot_work_are_refused(dry_run, flags, message):
    assert message in dry_run(*flags.split(), job=BROADCAST, code=2)


def test_two_large_sides_take_disk_and_the_usual_machines(dry_run):
    small, large = (dry_run("--shape", side, side) for side in (10**7, 10**8))
    assert groups(large)[0] == groups(small)[0]
    assert disks(large)[-1] > 3 * disks(small)[-1]


@pytest.mark.parametrize(
    "flags", ["--out model", "--out hdfs:///model", "--checkpoint file:///c", "--staging /mnt/s"]
)
def test_nothing_is_left_on_the_clusters_disks(dry_run, flags):
    said = dry_run(job=[*FIT, *flags.split()], code=2)
    assert f"{flags.split()[1]} would be on the cluster's own disks" in said


@pytest.mark.parametrize("job", ["fit --rank 3 --no-accelerate", "retrain --keep 9", "predict"])
def test_the_job_gets_what_the_job_file_says_and_not_the_file(dry_run, job):
    file = ROOT / "tests" / "stored" / "job-1.toml"
    requests = dry_run("--config", file, "--conf", "a=b=c", "--tag", "cost=7", job=job.split())
    step = json.loads(uploaded(requests, "step.json"))
    assert "--config" not in step["arguments"]
    assert examine(step["arguments"]).values == parsed(*job.split(), "--config", str(file))
    assert (step["settings"]["spark.speculation"], step["settings"]["a"]) == ("false", "b=c")
    assert [tag["Key"] for tag in requests["RunJobFlow"]["Tags"]][1:] == ["team", "cost"]


def parsed(name, *words):
    root = click.Context(cli)
    return cli.get_command(root, name).make_context(name, list(words), root).params


def test_a_jobs_own_file_takes_the_place_of_the_launchers(tmp_path):
    (tmp_path / "own.toml").write_text('[retrain]\nstore = "s"\ninput = "-r"\nclip = [-1, inf]')
    launchers, own = str(ROOT / "conf" / "emr.toml"), str(tmp_path / "own.toml")
    for job in (["retrain", own], ["retrain", "--config", own]):
        assert parsed(*examine(job, launchers).arguments) == parsed(*job)


@pytest.mark.parametrize(
    "job",
    [
        "retrain --store @s",
        "retrain --store @s --input @r --holdout 5",
        "retrain --store @s --input @r --tol -1",
        "retrain --store @s --input @r --implicit --metric rmse",
        "retrain --store @s --history --rollback",
        "fit @r --out @m --method als --gamma 2",
        "fit @r --out @m --blocks 0",
        "fit @r --out @m --encoding nonesuch",
        "fit @r --out @m --method cd-l1 --unshrink full",
        "fit @r --out @m --implicit --weight-col rating",
        "path @r --lambda 3",
        "path @r --lambdas 3,x",
        "path @r --holdout 0 --out @m",
        "svd @r --rank 0",
        "predict @m @r --out @out.parquet.gz",
        "recommend @m --top 0 --out @out.csv",
        "evaluate @m @r --top 0",
        "similar @m --item 1 --user 1 --out @out.csv",
        "inspect @m --certify",
        "split @r --out @d --test 7d",
        "predict @m @r --out @r",
        "retrain --store @s --input @r --run-id=",
        "fit @r --out @m --method ssgd --weight-col w",
        "fit @r --out @m --implicit --half-life 3d",
        "fit @r --out @m --item-features @f",
        "recommend @m --min-count -1 --out @out.csv",
    ],
)
def test_what_the_command_refuses_is_refused_in_its_words(run, dry_run, job, tmp_path):
    own = run(*job.replace("@", f"{tmp_path}/").split(), code=2).stderr.splitlines()[-1]
    launched = dry_run(job=job.replace("@", "s3://data/").split(), code=2)
    assert launched.strip() == own.replace(f"{tmp_path}/", "s3://data/")


def test_a_script_that_does_not_parse_is_refused(dry_run, tmp_path):
    (tmp_path / "job.py").write_text("print(")
    assert "not valid Python" in dry_run(job=[tmp_path / "job.py"], code=2)


def test_the_nodes_get_the_extra_that_the_job_needs(dry_run):
    requests = dry_run(job=["report", "s3://data/m", "--out", "s3://data/page.html"])
    assert f"{WHEEL_NAME}[report]'" in uploaded(requests, "bootstrap.sh")


def test_a_run_is_logged_to_a_server_that_the_cluster_can_reach(dry_run, monkeypatch):
    job = [
        "retrain",
        "--input",
        "s3://data/r",
        "--store",
        "s3://data/s",
        "--mlflow-experiment",
        "x",
    ]
    for uri in ("", "sqlite:///mlflow.db", "http://127.0.0.1:5000"):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        assert "a tracking server that the cluster can reach" in dry_run(job=job, code=2)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := "https://mlflow.example")
    requests = dry_run(job=job)
    assert json.loads(uploaded(requests, "step.json"))["environment"] == {
        "SPARKFASTALS_COLLECT": "never",  # as all tests set it
        "MLFLOW_TRACKING_URI": uri,
    }
    assert f"{WHEEL_NAME}[mlflow]'" in uploaded(requests, "bootstrap.sh")
