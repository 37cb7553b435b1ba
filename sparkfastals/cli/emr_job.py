"""A job on its way to EMR: what it needs there, and what would fail once a cluster is paid for."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

from sparkfastals.cli.job import CheckedJob
from sparkfastals.cli.launched import Launched
from sparkfastals.core.locations import Location, locate
from sparkfastals.errors import InputError
from sparkfastals.io import files
from sparkfastals.model import manifest, pointer, storage
from sparkfastals.options import collect_mode


def extras(launched: Launched) -> list[str]:
    """Those of ours that the job will import."""
    needed = {
        "report": launched.arguments[0] == "report",
        "excel": any(".xls" in word.lower() for word in launched.arguments),
        "mlflow": launched.values.get("mlflow_experiment"),
    }
    return [extra for extra, wanted in needed.items() if wanted]


def environment(launched: Launched) -> dict[str, str]:
    """The variables that tell the job whether it may collect, and where MLflow is."""
    collect = collect_mode(None)
    passed = {} if collect == "auto" else {"SPARKFASTALS_COLLECT": collect}
    if not launched.values.get("mlflow_experiment"):
        return passed
    uri = os.environ.get("MLFLOW_TRACKING_URI", "")
    if not re.match(r"https?://(?!([^/]*@)?(localhost\b|127\.|\[::1]))", uri):
        raise InputError(
            "--mlflow-experiment needs a tracking server that the cluster can reach. Set "
            "MLFLOW_TRACKING_URI to its http(s) address, or leave the flag out."
        )
    return passed | {"MLFLOW_TRACKING_URI": uri}


def glue_tables(job: CheckedJob, settings: Mapping[str, str]) -> list[str]:
    """The inputs to look up in AWS Glue: the tables for which the settings name no catalog."""
    tables = []
    for name in filter(None, job.entries if job.reading.format == "table" else ()):
        name = name.replace("`", "").removeprefix("spark_catalog.")
        catalog = name.partition(".")[0]
        if f"spark.sql.catalog.{catalog}" in settings:
            continue
        if name.count(".") > 1:
            raise InputError(
                f"A new cluster has no catalog {catalog}. Name a table in AWS Glue as "
                f"DATABASE.TABLE, or define the catalog with --conf spark.sql.catalog.{catalog}=..."
            )
        tables.append(name)
    return [] if any("hive.metastore" in key for key in settings) else tables


def check_table(name: str, settings: Mapping[str, str], region: str | None) -> None:
    from sparkfastals.ops.launching import emr

    glue, (database, _, table) = emr.connect("glue", region), name.lower().rpartition(".")
    try:
        found = glue.get_table(DatabaseName=database or "default", Name=table)["Table"]
    except glue.exceptions.EntityNotFoundException:
        raise InputError(f"AWS Glue has no table {name}. Check the name, and --region.") from None
    except emr.AWS_ERRORS as error:
        return _unchecked(name, error)
    facts = found.get("Parameters", {}) | found.get("StorageDescriptor", {})
    signs = [facts.get(key) for key in ("table_type", "spark.sql.sources.provider", "InputFormat")]
    for kind in ("hudi", "iceberg"):
        if kind in str(signs).lower() and kind not in str(settings).lower():
            raise InputError(
                f"{name} is kept by {kind.title()}, which the cluster cannot read by itself. Give "
                "its library and its catalog with --conf, or export the table to Parquet."
            )


def _places(job: CheckedJob) -> list[tuple[str, Any]]:
    """Each path of the job, with the function that checks it."""
    entries = () if job.reading.format == "table" else job.entries
    checks = [
        *((path, _check_entries) for path in entries),
        *((path, _check_files) for path in job.tables),
        *((path, pointer.read_pointer) for path in job.folders),
        (job.model, lambda place: pointer.follow(place, manifest.read)),
        (job.new_model, storage.refuse_other_data),
        (job.result, None),
    ]
    return [(path, check) for path, check in checks if path is not None]


def _check_entries(place: Location) -> None:
    if not files.is_delta(place):
        _check_files(place)


def _check_files(place: Location) -> None:
    if not files.expand(place)[1]:  # which refuses the files of a Delta, Hudi or Iceberg table
        raise files.not_found(place)


def refuse_local_paths(launched: Launched) -> None:
    lasting = dict(_places(launched.job))
    for path in filter(None, [*lasting, launched.values.get("staging")]):
        in_cluster = path.startswith("hdfs:///") and path in lasting
        if "://" not in path or path.startswith("file:") or in_cluster:
            raise InputError(
                f"{path} would be on the cluster's own disks, which end with it. Give an s3:// "
                "URI or, for an input in a catalog, add --format table."
            )


def check_places(job: CheckedJob) -> None:
    """Refuse a path on S3 that is surely wrong. The nodes may read what this machine may not."""
    for path, check in _places(job):
        if check is None or not re.match(r"s3[an]?://[^{]*$", path):  # { starts a glob of Spark's
            continue
        try:
            place = locate(path)
        except InputError as error:
            _unchecked(path, error)
            continue
        try:
            check(place)
        except OSError as error:
            _unchecked(path, error)


def _unchecked(what: str, error: Exception) -> None:
    warnings.warn(f"Cannot check {what} from here, so the job will: {error}", stacklevel=1)
