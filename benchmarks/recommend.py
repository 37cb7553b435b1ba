"""Top 10 for all users, and for one (pip install implicit faiss-cpu).

    python -m benchmarks.recommend [all] [one] [similar] [spark] [als]
    python -m benchmarks.recommend market [--set market4] [--steps NAME ...]

The models are fitted on first use, and kept beside the synthetic data. `market` uses a model with
both sides in parts in every way, with Spark's default memory, and gives the peaks of the memory
that the driver's Python and a worker have of their own.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import sparkfastals as sf
from benchmarks import common
from benchmarks.common import CORES, print_table, timed
from benchmarks.real import split
from benchmarks.scale_out import DEFAULTS, own_memory
from sparkfastals.cli.main import cli
from sparkfastals.ml import SoftImputeALS, SoftImputeALSModel
from sparkfastals.model.parted import PART_BYTES
from sparkfastals.scoring.spark.recommend import recommend_frame
from tests.parts import in_parts

TOP = 10
PEERS_USERS = 100_000  # at most; a peer's time for more is in proportion
EVENTS = {"implicit": True}
FITS = {
    "shop": EVENTS | {"rank": 32},
    "gowalla": EVENTS,
    "amazon-toys": EVENTS,
    "10m": {"rank": 32},
    # Gowalla's shape and seen items, with factors of which none can be skipped.
    "random": EVENTS | {"alpha": 10, "lam": 10, "max_iter": 2},
    "random-256": EVENTS | {"alpha": 10, "lam": 10, "max_iter": 2, "rank": 256},
}
MARKET_FIT = "--rank", "32", "--lambda", "4", "--max-iter", "3"


def prepared(name):
    """The paths of a model and of its training data."""
    folder = common.DATA / "lists" / name
    train = folder / "train.parquet"
    if name in common.SHAPES:
        train = common.folder_of(name) / "train.parquet"
    elif not train.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if name == "amazon-toys":
            table = pq.read_table(common.real_data() / name / "events.parquet")
        else:
            table = pa.Table.from_pandas(split("gowalla")[0], preserve_index=False)
        pq.write_table(table.select(["user", "item"]), train)
    if not (folder / "model").exists():
        model = sf.fit(train, **FITS[name])
        if name.startswith("random"):
            draw = np.random.default_rng(0).standard_normal
            users, items = (
                replace(side, factors=draw(side.factors.shape, np.float32))
                for side in (model.users, model.items)
            )
            model = replace(model, users=users, items=items)
        model.save(folder / "model")
    return (folder / "model").resolve(), train.resolve()


def for_implicit(model, train):
    """The same factors as `implicit`'s model, and the seen items as it takes them."""
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(model.rank, num_threads=CORES)
    peer.user_factors, peer.item_factors = model.users.factors.copy(), model.items.factors.copy()
    seen = pq.read_table(train)
    rows = model.user_ids.searchsorted(seen["user"].to_numpy())
    columns = model.item_ids.searchsorted(seen["item"].to_numpy())
    return peer, sp.csr_matrix((np.ones(len(rows), np.float32), (rows, columns)))


def peers(model, train):
    """Seconds for `implicit`, and for FAISS, which is not asked to leave anything out."""
    import faiss

    peer, seen = for_implicit(model, train)
    users = np.arange(0, len(model.user_ids), len(model.user_ids) // PEERS_USERS + 1)
    own, factors = seen[users], peer.user_factors[users]

    def search():
        index = faiss.IndexFlatIP(model.rank)
        index.add(peer.item_factors)
        return index.search(factors, TOP)

    def recommend(threads):
        with threadpool_limits(threads, "blas"):
            return timed(lambda: peer.recommend(users, own, TOP))[0]

    times = min(map(recommend, (1, CORES))), timed(search)[0]
    return [seconds * len(model.user_ids) / len(users) for seconds in times]


def lists_with_a_new_index(model, seen):
    return replace(model, items=replace(model.items)).recommend(exclude=seen, min_count=0)


def every_user(arguments):
    for name in arguments.data:
        path, train = prepared(name)
        rounds = 1 if name == "shop" else 3
        model = sf.load(path)
        seen = pq.read_table(train, columns=["user", "item"])
        model.recommend(model.user_ids[:2])  # which compiles
        now, _ = timed(partial(lists_with_a_new_index, model, seen), rounds)
        row = {
            "Model": name,
            "Users": f"{len(model.user_ids):,}",
            "Items": f"{len(model.item_ids):,}",
        }
        row |= {"Rank": model.rank, "Now": f"{now:.2f} s"}
        others = peers(model, train) if name in ("shop", "gowalla") else [None, None]
        for title, seconds in zip(("implicit", "FAISS"), others, strict=True):
            row[title] = "" if seconds is None else f"{seconds / now:.1f}×"
        print(row, flush=True)
        yield row


def one_user(_):
    for name in ("shop", "gowalla", "random"):
        path, train = prepared(name)
        model = sf.load(path)
        peer, seen = for_implicit(model, train)
        users, items, calls = model.user_ids, model.item_ids, {}
        for row in np.random.default_rng(0).choice(len(users), 1500):
            own, user = seen[row], int(users[row])
            pairs = {"user": np.full(own.nnz, user), "item": items[own.indices]}
            for title, call in {
                "implicit": partial(peer.recommend, row, None, TOP, False),
                "Ours": partial(model.recommend, user, TOP),
                "implicit, unseen": partial(peer.recommend, row, own, TOP),
                "Ours, unseen": partial(model.recommend, user, TOP, pairs),
            }.items():
                calls.setdefault(title, []).append(call)
        found = {title: [] for title in calls}
        for start in range(0, 1500, 100):  # in turns, so that a slow minute slows all alike
            for title, each in calls.items():
                found[title] += [timed(call)[0] for call in each[start : start + 100]]
        yield {"µs a call": name} | {k: f"{np.median(v) * 1e6:.0f}" for k, v in found.items()}


def similar(_):
    for name in ("shop", "gowalla"):
        path, train = prepared(name)
        model = sf.load(path)
        model.similar_items(model.item_ids[0])
        peer, _ = for_implicit(model, train)
        theirs, _ = timed(lambda p=peer: p.similar_items(np.arange(len(p.item_factors)), TOP + 1))
        ours, _ = timed(lambda m=model: m.similar_items(min_count=1))
        yield {"Similar items": name, "Ours": f"{ours:.2f} s", "implicit": f"{theirs / ours:.1f}×"}


def spark(_):
    """The command, from the stored parts and the Parquet log to a Parquet file."""
    whole, train = prepared("shop")
    if not (path := whole.with_name("parts")).exists():  # as a fit on Spark stores it
        model = sf.load(whole)
        in_parts(model, "users", path, model.users.nbytes // PART_BYTES + 1)
    with tempfile.TemporaryDirectory() as folder:

        def run(out, *flags):
            line = ["recommend", path, "--exclude", train, "--out", f"{folder}/{out}", *flags]
            return timed(lambda: cli(list(map(str, line)), standalone_mode=False))[0]

        alone, began = run("a.parquet"), time.perf_counter()
        with common.spark_session():
            starting = time.perf_counter() - began
            seconds = run("b.parquet", "--master", f"local[{CORES}]")
        first, second = (pq.read_table(f"{folder}/{name}.parquet") for name in "ab")
        assert first.equals(second.cast(first.schema))
    row = {"In process": f"{alone:.1f} s", "On Spark": f"{seconds:.1f} s"}
    yield row | {"Ratio": f"{seconds / alone:.2f}", "Spark's start, apart": f"{starting:.1f} s"}


def als(_):
    """Beside `recommendForAllUsers` at its best `blockSize`. Each result is made and discarded."""
    from pyspark.ml.recommendation import ALS

    path, train = prepared("10m")
    model = sf.load(path)
    with common.spark_session() as session:
        ratings = session.read.parquet(str(train))
        theirs = ALS(rank=model.rank, maxIter=1, numUserBlocks=2, numItemBlocks=2).fit(ratings)

        def ours(seen=None):
            ids = {"user_type": "int", "item_type": "int"}
            return recommend_frame(model, session, TOP, exclude=seen, nested=True, **ids)

        def seconds(build):
            return timed(lambda: build().write.format("noop").mode("append").save())[0]

        # An untimed run of each warms it up, and shows that both do the same job.
        warm = [theirs.recommendForAllUsers(TOP), ours()]
        assert warm[0].dtypes == warm[1].dtypes
        for frame in warm:
            total = frame.selectExpr("sum(size(recommendations))").first()[0]
            assert total == TOP * len(model.user_ids)
        best = min(
            seconds(lambda size=size: theirs.setBlockSize(size).recommendForAllUsers(TOP))
            for size in (4096, 1024, 16384)
        )
        found = {"Spark's ALS": best, "Ours": seconds(ours)}
        found["Ours, without seen items"] = seconds(lambda: ours(ratings))
    for name, took in found.items():
        yield {"10m on Spark": name, "Seconds": f"{took:.2f}", "Faster by": f"{best / took:.1f}×"}


def market_steps(session, name, scratch):
    """By name. The Estimator's model is loaded from what it saved, so that only Spark reads it."""
    train, test = (str(common.folder_of(name) / f"{part}.parquet") for part in ("train", "test"))
    model, saved = str(common.DATA / "lists" / name / "model"), f"{scratch}/saved"
    out = "--out", f"{scratch}/out.parquet"
    items = pq.ParquetFile(train).read_row_group(0)["item"][:100].to_pylist()

    def run(*line):
        cli([*line, "--master", f"local[{CORES}]", "--collect", "never"], standalone_mode=False)

    def discard(use):
        use(SoftImputeALSModel.load(saved)).write.format("noop").mode("append").save()

    store = "--store", f"{scratch}/store", "--force"
    estimator = SoftImputeALS(rank=32, regParam=0.1, maxIter=3)
    seen, pairs = session.read.parquet(train), session.read.parquet(test)
    return {
        "fit": partial(run, "fit", train, "--out", model, *MARKET_FIT),
        "retrain": partial(run, "retrain", "--input", train, *store, *MARKET_FIT),
        "Estimator": lambda: estimator.fit(seen).save(f"{scratch}/fitted"),
        "predict": partial(run, "predict", model, test, *out),
        "evaluate": partial(run, "evaluate", model, test),
        "evaluate-lists": partial(run, "evaluate", model, test, "--exclude", train),
        "recommend": partial(run, "recommend", model, "--exclude", train, *out),
        "similar": partial(run, "similar", model, *(f"--item={item}" for item in items), *out),
        "save": lambda: SoftImputeALSModel(model).save(saved),
        "transform": partial(discard, lambda als: als.transform(pairs)),
        "userFactors": partial(discard, lambda als: als.userFactors),
        "recommendForUserSubset": partial(
            discard, lambda als: als.recommendForUserSubset(pairs.limit(1000), TOP, exclude=seen)
        ),
    }


def market(arguments):
    with common.spark_session(DEFAULTS) as session, tempfile.TemporaryDirectory() as scratch:
        steps = market_steps(session, arguments.set, scratch)
        for name in arguments.steps or steps:
            with own_memory() as peaks:
                row = {arguments.set: name, "Seconds": f"{timed(steps[name])[0]:.1f}"}
            row |= {f"{who.title()}, MB": f"{size / 1e6:.0f}" for who, size in peaks.items()}
            print(row, flush=True)
            yield row


def main():
    parts = {"all": every_user, "one": one_user, "similar": similar, "spark": spark, "als": als}
    parts["market"] = market
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--data", nargs="+", choices=list(FITS), default=list(FITS))
    parser.add_argument("--set", default="market", help="for market")
    parser.add_argument("--steps", nargs="+", help="of market; all but fit need an earlier fit")
    arguments = parser.parse_args()
    print(common.machine())
    for name in arguments.parts:
        print_table(list(parts[name](arguments)))


if __name__ == "__main__":
    main()
