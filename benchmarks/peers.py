"""Time to each peer's accuracy: sparkfastals beside cmfrec, LIBMF and Spark's ALS, in one run.

    python -m benchmarks.peers [--data ml-1m 10m] [--ranks 8 32 64] [--only local spark connect]
                               [--peers cmfrec LIBMF]

Each peer runs its usual number of iterations at the settings in settings.json (see tune.py).
sparkfastals then runs the fewest iterations that give a test RMSE as low, and on RDDs also as many
as Spark's ALS. In process the clock starts at the loaded entries, and on Spark at the Parquet file.
The entries stay on Spark's executors, however few they are.
"""

import argparse
import contextlib
import dataclasses
import functools
import json
import statistics

from benchmarks import common
from benchmarks.contenders import Cmfrec, Libmf, Ours, SparkAls
from benchmarks.tune import SETTINGS, add_scope
from tests import connect_server

MOST_ITERATIONS = 20
IN_PROCESS = {peer.name: peer for peer in (Cmfrec(), Libmf())}


class Race:
    """One data set at one rank."""

    def __init__(self, name, data, rank, settings, repeats):
        self.name, self.data, self.rank, self.repeats = name, data, rank, repeats
        self.settings = settings[str(rank)]
        self.settings[SparkAls.name]["blocks"] = settings.get("Spark ALS blocks", common.CORES)
        self.ours = functools.cache(functools.partial(self.run, Ours()))
        self.ours(1)  # compiles, or loads the compiled kernels
        self.ours.cache_clear()
        self.points = {}  # for the plot: a library's (seconds, RMSE) by its label

    def run(self, contender, iterations, repeats=1, **extra):
        settings = self.settings[contender.name] | extra
        runs = [contender.run(self.data, self.rank, iterations, **settings) for _ in range(repeats)]
        return tuple(map(statistics.median, zip(*runs, strict=True)))

    def warm(self, contender, session):
        """An untimed fit of the smaller test file, for the JVM's compiler and the workers."""
        sample = dataclasses.replace(self.data, path=self.data.path.replace("train.p", "test.p"))
        contender.run(sample, self.rank, 1, session=session, **self.settings[contender.name])

    def against(self, peer, result, engine, iterations=None, **extra):
        """A row of the table. Every engine gives the same model, so iterations are found here."""
        enough = (k for k in range(1, MOST_ITERATIONS) if self.ours(k)[1] <= result[1])
        iterations = iterations or next(enough, MOST_ITERATIONS)
        seconds, rmse = self.run(Ours(), iterations, self.repeats, **extra)
        self.points.setdefault(peer.name, [result])
        if extra:
            self.points.setdefault(f"sparkfastals, {engine}", []).append((seconds, rmse))
        row = {"Data": self.name, "Rank": self.rank, "Peer": peer.name}
        row |= {"Its seconds": f"{result[0]:.2f}", "Its RMSE": f"{result[1]:.4f}", "Engine": engine}
        row |= {
            "Our seconds": f"{seconds:.2f}",
            "Our RMSE": f"{rmse:.4f}",
            "Iterations": iterations,
        }
        row["Faster by"] = f"{result[0] / seconds:.1f}×" if rmse <= result[1] else "not reached"
        print(*row.values(), flush=True)
        return row

    def plot(self, path):
        import matplotlib.pyplot as plt

        curve = [self.run(Ours(), k, self.repeats) for k in (2, 3, 4, 6, 10)]
        self.points["sparkfastals, in process"] = curve
        for peer in IN_PROCESS.values():
            if peer.name in self.points:
                early = [self.run(peer, peer.iterations * k // 10) for k in (3, 6)]
                self.points[peer.name][:0] = early
        figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
        for label, points in self.points.items():
            axes.semilogx(*zip(*points, strict=True), "o-", label=label)
        title = f"{self.name} at rank {self.rank}, on two cores"
        axes.set(xlabel="seconds, set-up included", ylabel="test RMSE", title=title)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
        axes.legend()
        figure.savefig(path, dpi=100)


def in_process(races, names):
    for race in races:
        for peer in map(IN_PROCESS.get, names):
            yield race.against(peer, race.run(peer, peer.iterations, race.repeats), "in process")


def on_spark(races, engines):
    peer, results = SparkAls(), {}
    with common.spark_session() as session:
        blas = session._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()
        print(f"Spark {session.version} with {blas}", flush=True)
        races[0].warm(peer, session)
        for race in races:
            results[race] = race.run(peer, peer.iterations, session=session)
            if "spark" in engines:
                race.warm(Ours(), session)
                for iterations in (None, peer.iterations):
                    yield race.against(peer, results[race], "RDD", iterations, session=session)
    if "connect" in engines:
        with contextlib.ExitStack() as stack:
            url = stack.enter_context(connect_server.server(conf=common.SPARK_SETTINGS))
            session = stack.enter_context(connect_server.client(url))
            stack.enter_context(connect_server.connect_mode())
            for race in races:
                race.warm(Ours(), session)
                yield race.against(peer, results[race], "Connect", session=session)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_scope(parser)
    engines = ["local", "spark", "connect"]
    parser.add_argument("--only", nargs="+", choices=engines, default=engines)
    parser.add_argument(
        "--peers", nargs="+", choices=IN_PROCESS, default=IN_PROCESS, help="of those in process"
    )
    parser.add_argument("--repeats", type=int, default=3, help="Spark's ALS runs once")
    parser.add_argument("--plot", metavar="PNG", help="draw RMSE against time for 10m at rank 32")
    arguments = parser.parse_args()
    settings, races, rows = json.loads(SETTINGS.read_text()), [], []
    for name in arguments.data:
        data = common.Dataset.load(name)
        rules = settings[name], arguments.repeats
        races += [Race(name, data, rank, *rules) for rank in arguments.ranks]
    if "local" in arguments.only:
        rows += in_process(races, arguments.peers)
    if {"spark", "connect"} & set(arguments.only):
        rows += on_spark(races, arguments.only)
    print(f"\n{common.machine()}\n")
    common.print_table(sorted(rows, key=lambda row: (row["Data"], row["Rank"])))
    for race in races:
        if arguments.plot and (race.name, race.rank) == ("10m", 32):
            race.plot(arguments.plot)


if __name__ == "__main__":
    main()
