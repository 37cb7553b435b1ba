"""Fits with one large side or two, at rank 32, with Spark's default memory.

    python -m benchmarks.scale_out [local rdd connect als shop4 blocks-64 swapped] [rdd@CHECKOUT]
    python -m benchmarks.scale_out market market-local market-als market4
    python -m benchmarks.scale_out market-connect market-executors million 1e7-by-1e7

With no names it runs the first line, on `shop`, which has many users with few ratings each. The
others have two large sides: `million` is about a million by 300,000, and `1e7-by-1e7` has 10⁸
entries, at rank 5. On local[2] the routed rows stay in the one executor's cache.
`market-executors` has two executors of one core, so half of them go through Spark's shuffle.

Each case runs in a process of its own. On the RDD engine that is `fit --out` and then `recommend`
for three users, and the time with no task running and the bytes collected are from the event log.
A process's own memory leaves out the files that it maps, which the system can share and take back.
A case with `@` is that of an earlier checkout, such as `git worktree add` makes.
"""

import contextlib
import io
import json
import os
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np

import sparkfastals as sf
from benchmarks import common
from benchmarks.common import python
from benchmarks.scale import peak_bytes, square
from sparkfastals.api.fitting import fit_distributed
from sparkfastals.api.observing import observe
from sparkfastals.cli.main import cli
from sparkfastals.core.serializing import serialize
from sparkfastals.engines.spark import rdd
from sparkfastals.io.options import ReadOptions
from sparkfastals.options import EngineOptions
from sparkfastals.training.monitor import FitMonitor
from tests import clusters, connect_server

OPTIONS = {"rank": 32, "lam": 20, "max_iter": 10, "tol": 0}
FEW = OPTIONS | {"max_iter": 4}
PAPER = FEW | {"rank": 5, "lam": 1, "center": "none", "weighting": 0}
WARM_UP = 2  # iterations that are left out
DEFAULTS = {k: v for k, v in common.SPARK_SETTINGS.items() if k != "spark.driver.memory"}


def path_of(name):
    if name == "1e7-by-1e7":
        return str(square("square-1e8", 10**7))
    return str(common.folder_of(name) / "train.parquet")


@contextlib.contextmanager
def own_memory():
    """Yields the peaks, sampled 20 times a second, of this process and of its largest worker."""

    def visit(process):
        with contextlib.suppress(OSError, IndexError):  # it has ended
            folder = Path("/proc", str(process))
            size = int((folder / "status").read_text().split("RssAnon:")[1].split()[0]) * 1024
            if process == os.getpid():
                peaks["driver"] = max(peaks["driver"], size)
            elif b"pyspark.daemon" in (folder / "cmdline").read_bytes():
                peaks["worker"] = max(peaks["worker"], size)

    def watch():
        while not ended.is_set():
            processes = descendants()
            for _ in range(10):
                for process in processes:
                    visit(process)
                ended.wait(0.05)

    peaks, ended = {"driver": 0, "worker": 0}, threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peaks
    finally:
        ended.set()


def descendants():
    """This process, and all that it has started, however indirectly."""
    parents, found = {}, [os.getpid()]
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    for process in found:
        found += [child for child, parent in parents.items() if parent == process]
    return found


def timing(training):
    iteration = statistics.median(training.iteration_seconds[WARM_UP:])
    return {"iteration": iteration, "fit": training.seconds, "objective": training.objective}


def local(name="shop", options=OPTIONS):
    return timing(sf.fit(path_of(name), **options).training)


def on_session(session, name, options):
    with observe(path_of(name), ReadOptions(), EngineOptions(), session) as data:
        return timing(fit_distributed(data, **options).training)


def connect(name="shop", options=OPTIONS):
    with (
        connect_server.server() as url,
        connect_server.connect_mode(),
        connect_server.client(url) as session,
    ):
        return on_session(session, name, options)


def on_executors(name, options):
    with (
        clusters.cluster({"spark.cores.max": "2"}, executors=2) as cluster,
        connect_server.connect_mode(False),
    ):
        return on_session(cluster.spark, name, options)


@contextlib.contextmanager
def logged_session(settings):
    """Yields a session, a scratch folder, and a list that gets the events once it has stopped."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "log").mkdir()
        log = {
            "enabled": "true",
            "dir": f"{folder}/log",
            "compress": "false",
            "rolling.enabled": "false",
        }
        events = []
        with common.spark_session(
            settings | {f"spark.eventLog.{k}": v for k, v in log.items()}
        ) as session:
            yield session, folder, events
        events += map(json.loads, next(Path(folder, "log").glob("[!.]*")).read_text().splitlines())


def on_rdds(name="shop", options=OPTIONS):
    def record(monitor, stage, run):
        ends.append(time.time() * 1000)

    def send(backend, value, plain=rdd.RddBackend.send):
        handle = plain(backend, value)
        sent.append((time.time() * 1000, sum(map(len, serialize(value)))))
        return handle

    ends, sent = [], []
    spelled = {"lam": "lambda"}
    flags = [f"--{spelled.get(k, k).replace('_', '-')}={v}" for k, v in options.items()]
    with (
        logged_session(DEFAULTS) as (_, folder, events),
        mock.patch.object(FitMonitor, "record", record),
        mock.patch.object(rdd.RddBackend, "send", send),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        users = "--user", 7, "--user", 1007, "--user", 40_007
        for command in (
            ("fit", path_of(name), "--out", f"{folder}/model", *flags),
            ("recommend", f"{folder}/model", *users, "--out", f"{folder}/top.csv"),
        ):
            cli([*map(str, command), "--master", "local[2]"], standalone_mode=False)
        training = json.loads(Path(folder, "model", "model.json").read_text())["training"]
    first, last, count = ends[WARM_UP - 1], ends[-1], len(ends) - WARM_UP
    tasks = [e for e in events if e["Event"] == "SparkListenerTaskEnd"]
    tasks = [task for task in tasks if first <= task["Task Info"]["Launch Time"] <= last]
    busy = np.zeros(int(last - first), bool)
    for info in (task["Task Info"] for task in tasks):
        busy[int(info["Launch Time"] - first) : int(info["Finish Time"] - first)] = True
    moved = sum(task["Task Metrics"]["Result Size"] for task in tasks)
    moved += sum(size for at, size in sent if first <= at <= last)
    facts = {"idle": 1 - busy.mean(), "bytes": moved / count}
    return timing(mock.Mock(**training)) | facts


def als(name="shop", settings=common.SPARK_SETTINGS, blocks=4):
    """Its last two shuffle stages are a half-step each. For `shop` it needs 6 GiB."""
    from pyspark.ml.recommendation import ALS

    with logged_session(settings) as (session, _, events):
        frame = session.read.parquet(path_of(name))
        seconds, _ = common.timed(lambda: ALS(rank=32, maxIter=2).setNumBlocks(blocks).fit(frame))
    stages = [e["Stage Info"] for e in events if e["Event"] == "SparkListenerStageCompleted"]
    halves = [s for s in stages if s["Stage Name"].startswith("flatMap")][-2:]
    return {
        "iteration": (halves[1]["Completion Time"] - halves[0]["Submission Time"]) / 1000,
        "fit": seconds,
    }


SHOP = {
    "local": local,
    "rdd": on_rdds,
    "connect": connect,
    "shop4": lambda: on_rdds("shop4"),
    "blocks-64": lambda: on_rdds("shop", OPTIONS | {"blocks": 64}),
    "swapped": lambda: on_rdds("shop", OPTIONS | {"user_col": "item", "item_col": "user"}),
    "als": als,
}
CASES = SHOP | {
    "market": lambda: on_rdds("market", FEW),
    "market-local": lambda: local("market", FEW),
    "market-als": lambda: als("market", DEFAULTS, 10),
    "market-connect": lambda: connect("market", FEW),
    "market-executors": lambda: on_executors("market", FEW),
    "market4": lambda: on_rdds("market4", FEW),
    "million": lambda: on_rdds("million", FEW),
    "1e7-by-1e7": lambda: on_rdds("1e7-by-1e7", PAPER),
}
RATIOS = ("als", "rdd"), ("shop4", "rdd"), ("market-als", "market"), ("market4", "market")
COLUMNS = {
    "iteration": ("An iteration", "{:.2f} s", 1),
    "fit": ("The fit", "{:.1f} s", 1),
    "idle": ("No task running", "{:.1%}", 1),
    "bytes": ("Through the driver, an iteration", "{:.1f} MB", 1e6),
    "peak": ("Python's peak on the driver", "{:,.0f} MB", 1e6),
    "driver": ("Of that, its own", "{:,.0f} MB", 1e6),
    "worker": ("A worker's own peak", "{:,.0f} MB", 1e6),
    "objective": ("Objective", "{:,.1f}", 1),
}


def measure(name):
    case, _, checkout = name.partition("@")
    size = "market" if case.startswith("market-") else case
    # The data is made here, or its memory would count as the fit's.
    path_of("shop" if case in SHOP and case != "shop4" else size)
    checkout, data = Path(checkout or common.HERE.parent).resolve(), str(common.DATA.resolve())
    command = "-m", __spec__.name, "--child", case
    output = python(checkout, *command, SPARKFASTALS_BENCHMARK_DATA=data)
    found = json.loads(output.splitlines()[-1])
    print(*row(name, found).values(), flush=True)
    return found


def row(name, found):
    return {"Case": name} | {
        title: form.format(found[key] / unit) if found.get(key) else ""
        for key, (title, form, unit) in COLUMNS.items()
    }


def main():
    if sys.argv[1:2] == ["--child"]:
        os.environ["SPARKFASTALS_COLLECT"] = "never"
        with own_memory() as peaks:
            found = CASES[sys.argv[2]]()
        print(json.dumps(found | peaks | {"peak": peak_bytes()}))
        return
    found = {name: measure(name) for name in sys.argv[1:] or SHOP}
    print(f"\n{common.machine()}\n")
    common.print_table([row(*case) for case in found.items()])
    for slow, fast in RATIOS:
        if {slow, fast} <= found.keys():
            ratio = found[slow]["iteration"] / found[fast]["iteration"]
            print(f"An iteration of {slow} takes {ratio:.2f} times one of {fast}.")


if __name__ == "__main__":
    main()
