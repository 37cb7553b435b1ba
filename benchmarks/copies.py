"""How many copies of the model a machine holds, where both factors are broadcast. Linux only.

    python -m benchmarks.copies [--ids 180000] [--rank 64] [--engine spark|connect|staged]

A fit runs on one executor with one Python worker, and then with four. Memory is the peak of the
proportional set size, which counts a shared page once, less that of the same fit at rank 8.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import sparkfastals as sf
from benchmarks import common
from sparkfastals.core import synthetic
from tests import connect_server

LOW_RANK = 8


def descendants(pid):
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):
            for child in (thread / "children").read_text().split():
                yield child
                yield from descendants(child)


def proportional_bytes(pid):
    with contextlib.suppress(OSError, IndexError):
        if Path(f"/proc/{pid}/comm").read_text().startswith("python"):
            return (
                int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) << 10
            )
    return 0


def peaks(function):
    """Of the driver's Python, and of all its Python workers together, while the function runs."""

    def watch():
        while not done.wait(0.02):
            samples.append([proportional_bytes("self"), sum(map(proportional_bytes, workers))])

    done, samples, workers = threading.Event(), [], list(descendants(os.getpid()))
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    function()
    done.set()
    watcher.join()
    return [max(column) for column in zip(*samples, strict=True)]


def measure(ids, rank, engine, cores):
    with contextlib.ExitStack() as stack:
        staging = stack.enter_context(tempfile.TemporaryDirectory()) if engine == "staged" else None
        if engine == "spark":
            common.CORES = cores
            session = stack.enter_context(common.spark_session())
        else:
            server = connect_server.server(f"local[{cores}]", common.SPARK_SETTINGS)
            session = stack.enter_context(connect_server.client(stack.enter_context(server)))
            stack.enter_context(connect_server.connect_mode())
        columns = f"id % {ids} AS user", f"pmod(id * 7919 + id div {ids}, {ids}) AS item"
        frame = session.range(3 * ids).selectExpr(*columns, "float(pmod(hash(id), 5)) AS rating")
        data = stack.enter_context(sf.observed(frame, blocks=4, staging=staging))

        def fit(rank):
            return peaks(lambda: sf.fit(data, rank=rank, lam=1, max_iter=2, tol=0))

        fit(LOW_RANK)  # starts the workers
        low, high = fit(LOW_RANK), fit(rank)
    model = 2 * ids * (rank - LOW_RANK) * 4
    print(*((after - before) / model for before, after in zip(low, high, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ids", type=int, default=180_000, help="users, and as many items")
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--engine", choices=["spark", "connect", "staged"], default="spark")
    parser.add_argument("--cores", type=int, help="measure only this many, in this process")
    given = parser.parse_args()
    os.environ["SPARKFASTALS_COLLECT"] = "never"
    if given.cores:
        return measure(given.ids, given.rank, given.engine, given.cores)
    sf.fit(synthetic.ratings(200, 200, 5000), rank=given.rank, lam=1)  # so that no worker compiles
    rows = []
    for cores in (1, 4):
        command = [sys.executable, "-m", "benchmarks.copies", *sys.argv[1:], f"--cores={cores}"]
        driver, workers = map(float, subprocess.check_output(command).split()[-2:])
        rows.append(
            {"Workers": cores, "Their copies": f"{workers:.1f}", "The driver's": f"{driver:.1f}"}
        )
    print(f"A model of {2 * given.ids * given.rank * 4 >> 20} MiB, on {common.machine()}\n")
    return common.print_table(rows)


if __name__ == "__main__":
    main()
