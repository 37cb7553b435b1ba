"""Archive the classes that Spark loads, in this environment: python scripts/archive_classes.py

The tests start dozens of JVMs, and each starts some seconds sooner from the archive. They run
without it too, and so does a JVM whose jars are others.
"""

import os
import sys
import tempfile

from pyspark import SparkContext
from pyspark.sql import SparkSession

os.environ.update(
    SPARK_LOCAL_IP="127.0.0.1",
    PYSPARK_PYTHON=sys.executable,
    SPARK_SUBMIT_OPTS=f"-XX:ArchiveClassesAtExit={sys.prefix}/spark.jsa -Xlog:disable "
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
)
builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
with builder.getOrCreate() as session, tempfile.TemporaryDirectory() as folder:
    session.range(9).write.parquet(folder, mode="overwrite")
    frame = session.read.parquet(folder)
    frame.mapInArrow(lambda batches: batches, frame.schema).groupBy("id").count().rdd.count()
jvm = SparkContext._gateway.proc
jvm.stdin.close()  # at which it writes the archive and ends
jvm.wait()
