"""Time and memory as the data grows. Every fit runs in a process of its own.

    python -m benchmarks.scale [10m 100m square-1e6 square-1e8] [--engines local spark]

`10m` and `100m` are fitted at rank 32. The square sets are 10⁶ × 10⁶ with uniformly placed
entries, fitted at rank 5 as in Table 1 of Hastie et al. (2015).
"""

import argparse
import contextlib
import json
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sparkfastals as sf
from benchmarks import common

ITERATIONS = 5
SIDE = 1_000_000


def square(name, side=SIDE):
    path = common.DATA / (f"{name}.parquet" if side == SIDE else f"{name}-{side}.parquet")
    if not path.exists():
        rng, parts = np.random.default_rng(0), int(float(name.removeprefix("square-"))) // side
        left, right = rng.standard_normal((2, side, 5), np.float32)
        users, items = rng.permutation(side), rng.permutation(side)
        schema = pa.schema({"user": pa.int32(), "item": pa.int32(), "rating": pa.float32()})
        path.parent.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for shift in rng.choice(side, parts, replace=False):  # so that no pair repeats
                shifted = np.roll(items, shift)
                ratings = np.einsum("ij,ij->i", left[users], right[shifted])
                writer.write_table(pa.table([users, shifted, ratings], schema=schema))
    return path


def peak_bytes():
    """Linux's count for this process alone; getrusage would include the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def measure(path, engine, options):
    """Fit a sample to load the kernels and warm the JVM, and then the whole file."""
    spark = common.spark_session(common.SPARK_SETTINGS | {"spark.driver.memory": "2g"})
    with spark if engine == "spark" else contextlib.nullcontext() as session:
        sample = str(common.folder_of("10m") / "test.parquet")
        for file in (sample, path):
            source = session.read.parquet(file) if session else file
            seconds, model = common.timed(lambda source=source: sf.fit(source, **options))
    entries, iterations = model.training.entries, model.training.iteration_seconds
    return entries, seconds, seconds - sum(iterations), statistics.median(iterations), peak_bytes()


def job(name, engine):
    options = {"max_iter": ITERATIONS, "tol": 0}
    if name in common.SHAPES:
        path = common.folder_of(name) / "train.parquet"
        options |= {"rank": 32, "lam": 20}
    else:
        path = square(name)
        options |= {"rank": 5, "lam": 1, "center": "none", "weighting": 0}
    return json.dumps([str(path), engine, options])


def row(name, engine, runs):
    entries, seconds, set_up, iteration, peak = map(statistics.median, zip(*runs, strict=True))
    return {
        "Data": name,
        "Engine": engine,
        "Entries": f"{entries:,.0f}",
        "Seconds": f"{seconds:.2f}",
        "Before and after iterating": f"{set_up:.2f}",
        "An iteration": f"{iteration:.2f}",
        "Driver's peak, MB": f"{peak / 1e6:,.0f}",
        "Bytes an entry": f"{peak / entries:.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["10m", "100m", "square-1e6", "square-1e8"])
    parser.add_argument("--engines", nargs="+", default=["local", "spark"])
    parser.add_argument("--repeats", type=int, default=3, help="rounds over all the sets")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure(*json.loads(arguments.child))))
        return
    runs = {(name, engine): [] for engine in arguments.engines for name in arguments.sets}
    for case in [*runs] * arguments.repeats:
        command = [sys.executable, "-m", __spec__.name, "--child", job(*case)]
        runs[case].append(json.loads(subprocess.check_output(command).splitlines()[-1]))
        print(*row(*case, runs[case][-1:]).values(), flush=True)
    print(f"\n{common.machine()}\n")
    common.print_table([row(*case, found) for case, found in runs.items()])


if __name__ == "__main__":
    main()
