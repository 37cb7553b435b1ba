"""What the benchmarks share: data sets, timing, a Spark session, and the machine's description."""

import contextlib
import io
import os
import platform
import statistics
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import sparkfastals as sf
from sparkfastals.core import memory, synthetic

CORES = 2
HERE = Path(__file__).parent
DATA = Path(os.environ.get("SPARKFASTALS_BENCHMARK_DATA", HERE / "data"))
# Users, items and entries of MovieLens 10M and of Netflix. The ratings are synthetic.
SHAPES = {"10m": (69_878, 10_677, 10_000_000), "100m": (480_189, 17_770, 100_000_000)}
# Many users with few ratings each. "shop4" has each of them four times, under other ids.
SHAPES |= {"shop": (4_000_000, 50_000, 24_000_000)}
# Both sides are large. Some ids get no rating, which leaves `market` 2 million of each.
SHAPES |= {"market": (2_400_000, 3_600_000, 12_000_000)}
SHAPES |= {"market4": (9_600_000, 14_400_000, 48_000_000)}
SHAPES |= {"million": (1_100_000, 320_000, 12_000_000)}
MOVIELENS = {"ml-100k": "u.data", "ml-1m": "ratings.dat.gz"}

os.environ.setdefault("SPARKFASTALS_COLLECT", "never")  # most benchmarks are of the engines
warnings.simplefilter("ignore", sf.ConvergenceWarning)
warnings.filterwarnings("ignore", "PySpark does not yet fully support")


def real_data():
    if "SPARKFASTALS_DATA" not in os.environ:
        sys.exit("Set SPARKFASTALS_DATA to the folder of real data; see docs/development.md.")
    return Path(os.environ["SPARKFASTALS_DATA"])


def folder_of(name):
    """The folder with train.parquet and test.parquet, made on first use."""
    folder = DATA / name
    if not (folder / "test.parquet").exists():
        if name in MOVIELENS:
            text = pa.input_stream(real_data() / name / MOVIELENS[name]).read()
            rows = np.loadtxt(io.BytesIO(text.replace(b"::", b" ")), np.int32)
            table = pa.table({"user": rows[:, 0], "item": rows[:, 1]})
            table = table.append_column("rating", pa.array(rows[:, 2].astype(np.float32)))
            tenth = np.arange(len(rows)) % 10 == 9
            parts = table.filter(~tenth), table.filter(tenth)
        elif name == "ta-feng":
            parts = _latest_tenth(pq.read_table(real_data() / name / "events.parquet"))
        elif name == "shop4":
            parts = [_four_times(folder_of("shop") / f"{p}.parquet") for p in ("train", "test")]
        else:
            table = synthetic.ratings(*SHAPES[name], rank=30, noise=0.72)
            parts = table[: len(table) * 9 // 10], table[len(table) * 9 // 10 :]
        folder.mkdir(parents=True, exist_ok=True)
        for part, file in zip(parts, ("train", "test"), strict=True):
            pq.write_table(part, folder / f"{file}.parquet", row_group_size=1 << 20)
    return folder


def _latest_tenth(log):
    """Each event counts 1, and the ids are numbered, since Spark's ALS takes only 32 bits."""
    log = log.sort_by("time")
    ids = {side: np.unique(log[side], return_inverse=True)[1] for side in ("user", "item")}
    table = pa.table({side: codes.astype(np.int32) for side, codes in ids.items()})
    table = table.append_column("rating", [np.ones(len(log), np.float32)])
    return table[: len(table) * 9 // 10], table[len(table) * 9 // 10 :]


def _four_times(path):
    table = pq.read_table(path)
    users = (table["user"].to_numpy() + copy * SHAPES["shop"][0] for copy in range(4))
    return pa.concat_tables(table.set_column(0, "user", pa.array(ids)) for ids in users)


@dataclass
class Dataset:
    """The test entries are those whose user and item were seen, which every library can score."""

    path: str
    train: pa.Table
    users: np.ndarray
    items: np.ndarray
    ratings: np.ndarray

    @classmethod
    def load(cls, name):
        folder = folder_of(name)
        train, test = (pq.read_table(folder / f"{part}.parquet") for part in ("train", "test"))
        for side in ("user", "item"):
            test = test.filter(pc.is_in(test[side], train[side].unique()))
        columns = (column.to_numpy() for column in test.columns)
        return cls(str(folder / "train.parquet"), train.combine_chunks(), *columns)

    def rmse(self, predictions):
        clipped = np.clip(predictions, self.ratings.min(), self.ratings.max())
        return float(np.sqrt(np.mean(np.square(clipped - self.ratings, dtype=np.float64))))

    def score(self, model):
        return self.rmse(model.predict(self.users, self.items))


def timed(function, repeats=1):
    """The median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


SPARK_SETTINGS = {
    "spark.driver.memory": "6g",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "ERROR",
}


@contextlib.contextmanager
def spark_session(settings=SPARK_SETTINGS):
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as Spark's guide advises for the JVM's native BLAS
    session = SparkSession.builder.master(f"local[{CORES}]").config(map=settings).getOrCreate()
    try:
        yield session
    finally:
        session.stop()


def python(checkout, *arguments, **environment):
    """What Python prints, with the package of this checkout."""
    environment = os.environ | environment | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=checkout, env=environment, check=True, capture_output=True, text=True
    ).stdout


def machine():
    name = platform.processor()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        name = next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
    size = memory.format_bytes(memory.physical_memory() or 0)
    return f"{name}, {os.cpu_count()} cores, {size}, Python {platform.python_version()}"


def print_table(rows):
    """Dictionaries with the same keys, as Markdown."""
    for cells in [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]:
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
