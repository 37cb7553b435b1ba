"""Every operation, in every way and on every session, beside Spark's ALS. All have their defaults.

    python -m benchmarks.everything [--data NAME ...] [--operations NAME ...] [--ways NAME ...]
        [--sessions NAME ...] [--collect never] [--memory 6g] [--alone]

Each session first does all of its work once on MovieLens 100K, untimed. Inputs are Parquet files,
and so are results. Commands run in this process, except in `start`, where each side fits in a new
one. Spark's ALS runs on the classic session, and its time stands beside the other two as well.
"""

import argparse
import contextlib
import io
import json
import logging
import os
import sys
import tempfile
import time
import urllib.request
import uuid
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.recommendation import ALS

import sparkfastals as sf
from benchmarks import common
from benchmarks.common import CORES, print_table, timed
from sparkfastals.cli.main import cli
from sparkfastals.ml import SoftImputeALS
from tests import connect_server

OPERATIONS = ["fit", "transform", "recommend", "similar", "evaluate", "split", "save", "load"]
OPERATIONS += ["retrain", "start"]
WAYS, SESSIONS = ["function", "estimator", "command"], ["process", "classic", "connect"]
# The operations on each data set. The last two run only if they are named.
DATA = {"ml-100k": OPERATIONS, "ml-1m": OPERATIONS, "10m": OPERATIONS[:-1], "ta-feng": ["fit"]}
DATA |= {"shop": ["fit"], "100m": ["fit"]}
PEER, TOP, MASTER = "Spark's ALS", 10, f"local[{CORES}]"
REPEATED_SECONDS = 8  # a fit that takes less is run again, and the better time counts
NEW_ALS = f"""
import sys
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("{MASTER}").config("spark.ui.enabled", "false").getOrCreate()
ALS().fit(spark.read.parquet(sys.argv[1])).save(sys.argv[2])
"""


@dataclass
class Task:
    """One data set on one session. A way is a subclass, whose methods are its operations."""

    name: str
    session: object  # None in process
    flags: list[str]  # that send a command there
    scratch: Path

    def __post_init__(self):
        folder, self.events = common.folder_of(self.name), self.name == "ta-feng"
        self.train, self.test = (str(folder / f"{part}.parquet") for part in ("train", "test"))
        self.stored = self.new_path()

    def new_path(self, suffix=""):
        return str(self.scratch / f"{uuid.uuid4().hex}{suffix}")

    def read(self, path):
        return self.session.read.parquet(path) if self.session else path

    def write(self, *results):
        for result in results:
            if isinstance(result, pa.Table):
                pq.write_table(result, self.new_path())
            else:
                result.write.parquet(self.new_path())

    def fitted(self):
        """As a `sparkfastals.Model`."""
        return self.model

    def error(self):
        """The test RMSE, or for events the NDCG of lists that leave nothing out."""
        if self.events:
            return f"NDCG {ndcg(self.lists(), pd.read_parquet(self.test)):.4f}"
        return f"RMSE {self.rmse(common.Dataset.load(self.name)):.4f}"

    def rmse(self, data):
        return data.score(self.fitted())

    def lists(self):
        return self.fitted().recommend(k=TOP, min_count=0).to_pandas()


class Function(Task):
    def fit(self):
        self.model = sf.fit(self.read(self.train), implicit=self.events)

    def all_ids(self, side):
        return self.read(self.train).select(side).distinct() if self.session else None

    def recommend(self):
        self.write(self.model.recommend(self.all_ids("user"), TOP))

    def similar(self):
        self.write(self.model.similar_items(self.all_ids("item"), TOP))

    def evaluate(self):
        sf.evaluate(self.model, self.read(self.test))

    def split(self):
        self.write(*sf.split(self.read(self.train)))


class FunctionInProcess(Function):
    def transform(self):
        test = pq.read_table(self.test)
        self.write(test.append_column("p", [self.model.predict(test["user"], test["item"])]))

    def save(self):
        self.model.save(self.stored)

    def load(self):
        sf.load(self.stored)


class Estimator(Task):
    kind = SoftImputeALS

    def fit(self):
        estimator = self.kind(implicitPrefs=self.events, coldStartStrategy="drop")
        self.model = estimator.fit(self.read(self.train))

    def fitted(self):
        return self.model.model

    def transform(self):
        self.write(self.model.transform(self.read(self.test)))

    def recommend(self):
        self.write(self.model.recommendForAllUsers(TOP))

    def evaluate(self):
        RegressionEvaluator(labelCol="rating").evaluate(self.model.transform(self.read(self.test)))

    def save(self):
        self.model.save(self.stored)

    def load(self):
        type(self.model).load(self.stored)


class Peer(Estimator):
    kind = ALS

    def split(self):
        self.write(*self.read(self.train).randomSplit([0.9, 0.1], 0))

    def start(self):
        common.python(common.HERE.parent, "-c", NEW_ALS, self.train, self.new_path())

    def rmse(self, data):
        found = self.model.transform(self.read(self.test))
        low, high = data.ratings.min(), data.ratings.max()
        error = f"least(greatest(prediction, {low}), {high}) - rating"
        return found.selectExpr(f"sqrt(avg(pow({error}, 2)))").first()[0]

    def lists(self):
        found = self.model.recommendForAllUsers(TOP)
        listed = found.selectExpr("user", "posexplode(recommendations.item) AS (rank, item)")
        return listed.selectExpr("user", "item", "rank + 1 AS rank").toArrow().to_pandas()


class Command(Task):
    def run(self, *arguments):
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            code = cli.main([*arguments, *self.flags], standalone_mode=False)
        if code:
            sys.exit(f"sparkfastals {arguments[0]} exited with {code}.")

    def fit(self):
        self.run("fit", self.train, "--out", self.stored, *["--implicit"] * self.events)

    def fitted(self):
        return sf.load(self.stored)

    def transform(self):
        self.run("predict", self.stored, self.test, "--out", self.new_path(".parquet"))

    def recommend(self):
        self.run("recommend", self.stored, "--out", self.new_path(".parquet"))

    def similar(self):
        self.run("similar", self.stored, "--out", self.new_path(".parquet"))

    def evaluate(self):
        self.run("evaluate", self.stored, self.test)

    def split(self):
        self.run("split", self.train, "--out", self.new_path())

    def retrain(self):
        self.run("retrain", "--input", self.train, "--store", self.new_path(), "--force")

    def start(self):
        fit = "fit", self.train, "--out", self.new_path(), *self.flags
        common.python(common.HERE.parent, "-m", "sparkfastals", *fit)


def ndcg(lists, test):
    """Over the users who have both a list and test events."""
    wanted = test[test.user.isin(lists.user)][["user", "item"]].drop_duplicates()
    hits = lists.merge(wanted)
    gains = (1 / np.log2(hits["rank"] + 1)).groupby(hits.user).sum()
    counts = wanted.groupby("user").size()
    best = np.cumsum(1 / np.log2(np.arange(TOP) + 2))[np.minimum(counts, TOP) - 1]
    return (gains.reindex(counts.index, fill_value=0) / best).mean()


@contextlib.contextmanager
def opened(name, memory):
    """A session, a command's flags for it, and a function that counts its jobs so far."""
    if name == "process":
        yield None, [], lambda: 0
        return
    port = connect_server.free_port()
    settings = common.SPARK_SETTINGS | {"spark.driver.memory": memory, "spark.ui.enabled": "true"}
    settings |= {"spark.ui.port": str(port), "spark.ui.retainedJobs": "10"}

    def ask(path):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/api/v1/applications{path}") as answer:
            return json.load(answer)

    def jobs():
        time.sleep(0.05)  # Spark's listener runs behind
        return max((job["jobId"] + 1 for job in ask(f"/{ask('')[0]['id']}/jobs")), default=0)

    if name == "classic":
        with common.spark_session(settings) as session:
            yield session, ["--master", MASTER], jobs
        return
    with (
        connect_server.server(MASTER, settings) as url,
        connect_server.connect_mode(),
        connect_server.client(url) as session,
    ):
        yield session, ["--remote", url], jobs


def ways_on(session, asked):
    ways = {"function": Function, "estimator": Estimator, "command": Command}
    if session == "process":
        ways = {"function": FunctionInProcess, "command": Command}
    chosen = {way: kind for way, kind in ways.items() if way in asked}
    return {PEER: Peer} | chosen if session == "classic" and PEER in asked else chosen


def measure(task, operations, jobs, warming):
    """Each operation with its seconds, its jobs and, for a fit, its error."""
    operations = [name for name in operations if hasattr(task, name)]
    if "fit" not in operations and set(operations) - {"split", "retrain", "start"}:
        task.fit()
    if "load" in operations and "save" not in operations:
        task.save()
    for name in operations:
        before, seconds = jobs(), timed(getattr(task, name))[0]
        count, judged = jobs() - before, name == "fit" and not warming
        if judged and seconds < REPEATED_SECONDS:
            seconds = min(seconds, timed(task.fit)[0])
        yield name, (seconds, count, task.error() if judged else "")


def run(arguments):
    results = {}
    for place in arguments.sessions:
        with opened(place, arguments.memory) as (session, flags, jobs):
            for number, name in enumerate(["ml-100k", *arguments.data]):
                asked = [one for one in DATA[name] if one in arguments.operations]
                asked = [one for one in asked if number or one != "start"]
                for way, kind in ways_on(place, arguments.ways).items():
                    with tempfile.TemporaryDirectory() as scratch:
                        task = kind(name, session, flags, Path(scratch))
                        for operation, found in measure(task, asked, jobs, not number):
                            if number:
                                results[name, operation, way, place] = found
                                print(name, operation, way, place, cell(found), flush=True)
    return results


def cell(found, peer=None):
    if found is None:
        return ""
    seconds, jobs, error = found
    ratio = f"**{peer[0] / seconds:.1f}×**" if peer else ""
    return ", ".join(filter(None, [f"{seconds:.2f} s", ratio, jobs and f"{jobs} jobs", error]))


def report(results, arguments):
    rows, slower = [], []
    for name in arguments.data:
        for operation in OPERATIONS:
            peer = results.get((name, operation, PEER, "classic"))
            for way in WAYS:
                own = {place: results.get((name, operation, way, place)) for place in SESSIONS}
                if any(own.values()):
                    row = {"Data": name, "Operation": operation, "Way": way, PEER: cell(peer)}
                    rows.append(row | {place: cell(found, peer) for place, found in own.items()})
                behind = (p for p, found in own.items() if peer and found and found[0] > peer[0])
                slower += [f"{name} {operation} {way} {place}" for place in behind]
    print(f"\n{common.machine()}, collect={arguments.collect}, a heap of {arguments.memory}\n")
    print_table(rows)
    print(f"Slower than {PEER}: {'; '.join(slower) or 'nothing'}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA)[:-2])
    parser.add_argument("--operations", nargs="+", choices=OPERATIONS, default=OPERATIONS)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--sessions", nargs="+", choices=SESSIONS, default=SESSIONS)
    parser.add_argument("--collect", choices=sf.options.COLLECTS, default="auto")
    parser.add_argument("--memory", default="1g", help="spark.driver.memory")
    parser.add_argument("--alone", action="store_true", help=f"leave out {PEER}")
    arguments = parser.parse_args()
    arguments.ways = [*arguments.ways, *[PEER] * (not arguments.alone)]
    os.environ["SPARKFASTALS_COLLECT"] = arguments.collect
    warnings.simplefilter("ignore")
    logging.getLogger("sparkfastals").setLevel(logging.ERROR)
    report(run(arguments), arguments)


if __name__ == "__main__":
    main()
