"""This checkout beside an earlier one, in one run: is anything slower?

git worktree add ../earlier COMMIT
python -m benchmarks.against ../earlier [start] [10m] [shop] [100m] [spark-10m] [spark-100m]
"""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.common import HERE, folder_of, machine, print_table, real_data, timed

ROUNDS = 3
# Only the public functions, which both checkouts have. The first fit compiles and warms up.
FIT = """
import sys, time, warnings, sparkfastals as sf, pyarrow.parquet as pq
from benchmarks.common import spark_session
warnings.simplefilter("ignore")
def fit(data, small):
    sf.fit(small, rank=32, lam=1, max_iter=2, tol=0, blocks=2)
    began = time.perf_counter()
    sf.fit(data, rank=32, lam=20, max_iter=int(sys.argv[3]), tol=0)
    print(time.perf_counter() - began)
if sys.argv[2] == "spark":
    with spark_session() as session:
        frame = session.read.parquet(sys.argv[1])
        fit(frame, frame.limit(200_000))
else:
    table = pq.read_table(sys.argv[1])
    fit(table, table[:200_000])
"""


def python(checkout, *arguments, **environment):
    environment = os.environ | environment | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=checkout, env=environment, check=True, capture_output=True, text=True
    ).stdout


def fits(name, checkouts):
    engine, _, size = name.rpartition("-")
    iterations, rounds = (10, ROUNDS) if size == "10m" else (5, 1)
    arguments = "-c", FIT, folder_of(size).resolve() / "train.parquet", engine, iterations
    found = [[float(python(c, *arguments)) for c in checkouts] for _ in range(rounds)]
    yield f"{name}, {iterations} iterations", *map(statistics.median, zip(*found, strict=True))


def start(checkouts):
    for checkout in checkouts:  # as pip does
        python(checkout, "-m", "compileall", "-q", "sparkfastals")
    with tempfile.TemporaryDirectory() as folder:

        def fit(at):
            command = "-m", "sparkfastals", "fit", real_data().resolve() / "ml-100k/u1.base"
            cache = {"NUMBA_CACHE_DIR": f"{folder}/{at}"}
            return timed(lambda: python(checkouts[at], *command, "--out", f"{folder}/m", **cache))[
                0
            ]

        yield "MovieLens 100K, the first process", fit(0), fit(1)
        later = [(fit(0), fit(1)) for _ in range(5)]
        yield "MovieLens 100K, a later one", *map(statistics.median, zip(*later, strict=True))


if __name__ == "__main__":
    print(machine())
    both = os.path.abspath(sys.argv[1]), HERE.parent
    for part in sys.argv[2:] or ["start", "10m", "spark-10m"]:
        rows = start(both) if part == "start" else fits(part, both)
        print_table(
            [
                {"": name, "Earlier": f"{a:.2f} s", "Now": f"{b:.2f} s", "Ratio": f"{b / a:.2f}"}
                for name, a, b in rows
            ]
        )
