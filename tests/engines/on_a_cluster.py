"""A program for test_clusters.py: two encrypting executors, one of which is taken in mid-fit."""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession

import sparkfastals as sf
from sparkfastals.core import memory, synthetic
from sparkfastals.engines.spark import rdd
from sparkfastals.tuning.monitor import FitMonitor
from tests.support import dense

OPTIONS = {"rank": 3, "lam": 1.0, "max_iter": 4, "tol": 0, "dtype": "float64"}


def session(folder):
    home = folder / "home"  # local-cluster writes its logs to SPARK_HOME/work
    home.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(_find_spark_home(), name))
    os.environ.update(SPARK_HOME=str(home), SPARK_LOCAL_DIRS=str(folder / "scratch"))
    settings = {
        "spark.ui.enabled": "false",
        "spark.io.encryption.enabled": "true",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    return SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()


def main(folder):
    table = synthetic.ratings(300, 28, 2500).to_pandas()
    table["user"] = "a-secret-" + table.user.astype(str)
    days = table.assign(item=(table.item + 1).astype(str) + "/2/2020")
    for part in range(4):
        days[part::4].to_csv(folder / f"{part}.csv", header=False, index=False)
    table["item"] = (table.item + 1).map("2020-02-{:02}".format)
    expected = sf.fit(table, **OPTIONS)

    spark = session(folder)
    context = spark.sparkContext._jsc.sc()
    while context.getExecutorIds().size() < 2:
        time.sleep(0.2)
    spark.conf.set("spark.sql.legacy.timeParserPolicy", "LEGACY")  # takes one digit for "dd"
    reader = spark.read.schema("user string, item date, rating float")
    frame = reader.csv(str(folder / "*.csv"), dateFormat="dd/MM/yyyy")

    def record(monitor, stage, run):
        if len(run.history) == 2:
            files = [path for path in (folder / "scratch").rglob("*") if path.is_file()]
            assert sum("sparkfastals-" in str(path) for path in files) > 8
            assert not any(b"a-secret" in path.read_bytes() for path in files if path.exists())
            lost = context.getExecutorIds().head()
            context.killExecutor(lost)
            while context.getExecutorIds().contains(lost):
                time.sleep(0.2)

    memory.PARTED_ROWS, memory.SLAB_ROWS, FitMonitor.record = 100, 70, record
    np.testing.assert_allclose(
        dense(sf.fit(frame, blocks=2, **OPTIONS)), dense(expected), atol=1e-8
    )

    spark.conf.set("spark.sql.legacy.setCommandRejectsSparkCoreConfs", "false")
    spark.conf.set("spark.python.worker.reuse", "false")
    with pytest.warns(RuntimeWarning, match="worker.reuse is false"):
        rdd.RddCluster(spark)
    spark.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.ConvergenceWarning)
    main(Path(sys.argv[1]))
