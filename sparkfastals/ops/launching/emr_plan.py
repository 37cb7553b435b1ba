"""Everything that `launch emr` sends to AWS, as plain data.

The step's own arguments are constant. The job's arguments travel in step.json, because EMR's
command runner drops empty arguments and alters others, and shows them to the whole account.
"""

import json
import re
import shlex
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sparkfastals.core.bundle import WHEEL_NAME, build_wheel
from sparkfastals.core.memory import format_bytes
from sparkfastals.errors import InputError
from sparkfastals.ops.launching import sizing
from sparkfastals.ops.launching.emr_options import EmrOptions
from sparkfastals.ops.launching.submit import Job

HOME = "/opt/sparkfastals"  # on every node
PYTHON = f"{HOME}/venv/bin/python"
STEP_FILE, RESULT_FILE, LOG_FILE = "step.json", "result.json", "job.log"
_GIB_A_CORE = {"c": 2, "m": 4, "r": 8}
_CHOICES = ["m5.xlarge", *(f"r5.{n}xlarge" for n in ("", 2, 4, 8, 12, 16, 24))]
# The rest of a node goes to Hadoop's daemons and to the page cache, which holds the blocks.
_USABLE = 0.6
_APPLICATION_MASTER = sizing.GIB  # YARN's, which shares a node with an executor


@dataclass(frozen=True)
class Plan:
    bucket: str
    prefix: str
    files: dict[str, bytes]  # uploaded below the prefix
    cluster: dict[str, Any]  # the RunJobFlow request
    job: Job

    def uri(self, name: str) -> str:
        return f"s3://{self.bucket}/{self.prefix}/{name}"

    def address(self, name: str) -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": f"{self.prefix}/{name}"}

    def uploads(self) -> list[dict[str, Any]]:
        """The PutObject requests."""
        return [{**self.address(name), "Body": body} for name, body in self.files.items()]


def make_plan(
    job: Job,
    problem: sizing.Problem | None,
    options: EmrOptions,
    files: Mapping[str, bytes],
    extras: Sequence[str] = (),
) -> Plan:
    """`files` are what the job expects in its working folder, and `extras` those of ours."""
    launch_id = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:8]}"
    bucket, _, folder = options.staging.removeprefix("s3://").partition("/")
    prefix = f"{folder.strip('/')}/{launch_id}".lstrip("/")
    root = f"s3://{bucket}/{prefix}"
    worker_type, sizes = _choose_worker(problem, options.worker_type, job.settings)
    driver_type = _choose_driver(problem, options.driver_type, sizes)
    executors = options.workers + options.spot_workers
    settings = sizes.settings() | {
        "spark.executor.cores": str(sizes.cores),
        "spark.executor.instances": str(executors),
        "spark.dynamicAllocation.enabled": "false",  # an executor that leaves takes its blocks
        "spark.default.parallelism": str(executors * sizes.cores),
    }
    job = Job(job.arguments, settings | job.settings)
    step = {
        "arguments": job.arguments,
        "settings": job.settings,
        "results": root,
        "timeout_hours": options.timeout_hours,
    }
    files = {WHEEL_NAME: build_wheel(), **files, STEP_FILE: json.dumps(step, indent=2).encode()}
    files["bootstrap.sh"] = _bootstrap(root, list(files), extras).encode()
    instances = _instances(options, driver_type, worker_type, options.disk_gb)
    return Plan(bucket, prefix, files, _cluster(options, instances, root, launch_id), job)


def _cluster(options: EmrOptions, instances: Any, root: str, launch_id: str) -> dict[str, Any]:
    # AWS's managed policy for the service role acts only on resources with this tag.
    tags = {"for-use-with-amazon-emr-managed-policies": "true", **options.tags}
    arguments = [PYTHON, "-m", "sparkfastals.ops.launching.emr_step", f"{HOME}/{STEP_FILE}"]
    return {
        "Name": f"sparkfastals-{launch_id}",
        "ReleaseLabel": options.release,
        "LogUri": f"{root}/logs/",
        "Applications": [{"Name": "Spark"}],
        "Instances": instances,
        "BootstrapActions": [
            {"Name": "Install", "ScriptBootstrapAction": {"Path": f"{root}/bootstrap.sh"}}
        ],
        "Configurations": _configurations(options),
        "Steps": [
            {
                "Name": "sparkfastals",
                "ActionOnFailure": "TERMINATE_CLUSTER",
                "HadoopJarStep": {"Jar": "command-runner.jar", "Args": arguments},
            }
        ],
        "AutoTerminationPolicy": {"IdleTimeout": 60 * options.idle_minutes},
        "ServiceRole": options.service_role,
        "JobFlowRole": options.instance_profile,
        "Tags": [{"Key": key, "Value": value} for key, value in tags.items()],
    }


def _instances(
    options: EmrOptions, driver_type: str, worker_type: str, disk_gb: int | None
) -> dict[str, Any]:
    volume = {"VolumeSpecification": {"VolumeType": "gp3", "SizeInGB": disk_gb}}
    disk = {"EbsConfiguration": {"EbsBlockDeviceConfigs": [volume | {"VolumesPerInstance": 1}]}}
    groups = [
        ("MASTER", "ON_DEMAND", driver_type, 1),
        ("CORE", "ON_DEMAND", worker_type, options.workers),
        ("TASK", "SPOT", worker_type, options.spot_workers),
    ]
    return {
        "InstanceGroups": [
            {"InstanceRole": role, "Market": market, "InstanceType": kind, "InstanceCount": count}
            | (disk if disk_gb and role != "MASTER" else {})
            for role, market, kind, count in groups
            if count
        ],
        "KeepJobFlowAliveWhenNoSteps": False,
        "TerminationProtected": False,
        **({"Ec2SubnetId": options.subnet} if options.subnet else {}),
    }


def _configurations(options: EmrOptions) -> list[dict[str, Any]]:
    export = {"Classification": "export", "Properties": {"PYSPARK_PYTHON": PYTHON}}
    python = {"spark.pyspark.python": PYTHON, "spark.pyspark.driver.python": PYTHON}
    configurations: list[dict[str, Any]] = [
        {"Classification": "spark-env", "Properties": {}, "Configurations": [export]},
        {"Classification": "spark-defaults", "Properties": python},
    ]
    if options.spot_workers:  # keep YARN's application master off the nodes that can be taken away
        labels = {
            "yarn.node-labels.enabled": "true",
            "yarn.node-labels.am.default-node-label-expression": "CORE",
        }
        configurations.append({"Classification": "yarn-site", "Properties": labels})
    return configurations


def _bootstrap(root: str, names: list[str], extras: Sequence[str]) -> str:
    wheel = f"{HOME}/{WHEEL_NAME}" + (f"[{','.join(extras)}]" if extras else "")
    commands = [
        ["umask", "022"],  # executors run as another user
        ["sudo", "install", "-d", "-o", "hadoop", HOME],
        *(["aws", "s3", "cp", "--only-show-errors", f"{root}/{n}", f"{HOME}/{n}"] for n in names),
        ["python3.11", "-m", "venv", f"{HOME}/venv"],
        # EMR brings pyspark, whose Arrow functions import pandas; Spark 3.5 predates pandas 3.
        [PYTHON, "-m", "pip", "install", "--no-cache-dir", wheel, "pandas<3"],
    ]
    # Amazon Linux 2023 has only 3.9 for sure, and bootstrap actions run before EMR's own installs.
    python = "command -v python3.11 || sudo dnf install -y python3.11"
    return "\n".join(["#!/bin/bash", "set -euo pipefail", python, *map(shlex.join, commands), ""])


def _machine(instance_type: str) -> tuple[int, int]:
    """The cores of an instance type, and the bytes of it that Spark may use."""
    match = re.fullmatch(r"([cmr])([5-9]|\d\d)[a-z-]*\.(\d*)xlarge", instance_type)
    if not match:
        raise InputError(
            f"Cannot size a job for the instance type {instance_type}. Choose a c, m or r type of "
            "generation 5 or later and of size xlarge or more, such as r6i.2xlarge."
        )
    cores = 4 * int(match[3] or 1)
    return cores, int(cores * _GIB_A_CORE[match[1]] * sizing.GIB * _USABLE) - _APPLICATION_MASTER


def _choose_worker(
    problem: sizing.Problem | None, asked: str | None, given: Mapping[str, str]
) -> tuple[str, sizing.Sizes]:
    """One executor a node, with as many of its cores as there is memory for."""
    for kind in [asked] if asked else _CHOICES:
        most, room = _machine(kind)
        for cores in range(most, 0, -1):
            sizes = sizing.size(problem, sizing.executor_cores(given, cores), given)
            if sizes.executor <= room:
                return kind, sizes
    raise _too_large("An executor", problem, sizes.executor, kind, "--worker-type")


def _choose_driver(problem: sizing.Problem | None, asked: str | None, sizes: sizing.Sizes) -> str:
    for kind in [asked] if asked else _CHOICES:
        if sizes.driver <= _machine(kind)[1]:
            return kind
    raise _too_large("The driver", problem, sizes.driver, kind, "--driver-type")


def _too_large(
    what: str, problem: sizing.Problem | None, needed: int, kind: str, flag: str
) -> InputError:
    enough = next((choice for choice in _CHOICES if _machine(choice)[1] >= needed), None)
    return InputError(
        f"{what} for {problem or 'this job'} needs about {format_bytes(needed)}, and {kind} leaves "
        f"Spark {format_bytes(_machine(kind)[1])}. Lower the rank, use float32, or set {flag} to "
        f"{enough or 'a larger type'}."
    )
