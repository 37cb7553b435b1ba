"""Implicit feedback, beside `implicit` and irspack (pip install implicit irspack) and Spark's ALS.

    python -m benchmarks.events [lists] [records] [speed] [spark] [--tune]

Lists are scored here, in NumPy, the same way for every library. `--tune` searches the peers' α and
regularisation on the test set again, and writes the best to events.json.
"""

import contextlib
import gzip
import io
import json
import statistics
import sys

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import sparkfastals as sf
from benchmarks import common
from benchmarks.common import CORES, print_table, timed
from benchmarks.real import split

SETTINGS = common.HERE / "events.json"
DEPTH = 20


class Events:
    """Ids are small integers in all these sets, so they serve as positions."""

    def __init__(self, name):
        train, test = split(name)
        self.train = train if name == "lastfm" else train[["user", "item"]]
        self.table = pa.Table.from_pandas(self.train, preserve_index=False)
        self.shape = tuple(max(train[c].max(), test[c].max()) + 1 for c in ("user", "item"))
        self.seen, self.wanted = (
            sp.csr_matrix((np.ones(len(t), np.float32), (t.user, t.item)), self.shape)
            for t in (train, test)
        )
        self.users = np.flatnonzero(self.wanted.getnnz(axis=1) * self.seen.getnnz(axis=1))

    def score(self, left, right, most=None):
        """NDCG and recall at 20, over all unseen items, for all users or an even sample."""
        users = self.users[:: -(-len(self.users) // (most or len(self.users)))]
        gains, found = 1 / np.log2(np.arange(DEPTH) + 2), []
        for part in np.array_split(users, len(users) // 500 + 1):
            scores = left[part] @ right.T
            scores[self.seen[part].nonzero()] = -np.inf
            top = np.argpartition(scores, -DEPTH)[:, -DEPTH:]
            top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1)), 1)
            hits = self.wanted[part[:, None], top].toarray()
            counts = self.wanted[part].getnnz(axis=1)
            ideal = np.cumsum(gains)[np.minimum(counts, DEPTH) - 1]
            found.append(np.c_[hits @ gains / ideal, hits.sum(axis=1) / counts])
        return np.vstack(found).mean(axis=0)

    def factors(self, model):
        sides = [np.zeros((size, model.rank), np.float32) for size in self.shape]
        sides[0][model.user_ids], sides[1][model.item_ids] = (
            model.users.factors,
            model.items.factors,
        )
        return sides


def implicit(data, rank, alpha, ridge, iterations=15):
    from implicit.cpu.als import AlternatingLeastSquares as Als

    with threadpool_limits(1, "blas"):
        model = Als(
            rank, ridge, 1 + alpha, iterations=iterations, num_threads=CORES, random_state=0
        )
        model.fit(data.seen, show_progress=False)
    return model.user_factors, model.item_factors


def irspack(data, rank, alpha, ridge, iterations=15):
    from irspack import IALSRecommender as Als

    model = Als(
        data.seen, rank, 1 / alpha, ridge / alpha, nu=0, n_threads=CORES, train_epochs=iterations
    )
    with contextlib.redirect_stdout(io.StringIO()):  # its progress bar
        model.learn()
    return model.get_user_embedding(), model.get_item_embedding()


PEERS = {"implicit": implicit, "irspack": irspack}


def tuned(name, data, peer, rank):
    """Climbs a grid of factors of 2 in both settings, from the stored best if there is one."""
    stored, key = json.loads(SETTINGS.read_text()), f"{peer.__name__} {name} {rank}"
    best, scores = tuple(stored.get(key, (8, 32))), {}
    while "--tune" in sys.argv or key not in stored:
        ways = (1, 1), (2, 1), (0.5, 1), (1, 2), (1, 0.5)
        for spot in {(best[0] * a, best[1] * b) for a, b in ways} - scores.keys():
            scores[spot] = data.score(*peer(data, rank, *spot), most=4000)[0]
        if best == (best := max(scores, key=scores.get)):
            SETTINGS.write_text(json.dumps(stored | {key: best}, indent=1) + "\n")
            break
    return best


def lists():
    for name in ("ml-1m", "lastfm", "gowalla"):
        data, row = Events(name), {"NDCG at 20, rank 64": name}
        model = sf.fit(data.table, implicit=True)
        chosen = {"alpha": model.training.notes["alpha"], "lam": model.lam}
        popular = np.ones((data.shape[0], 1)), np.asarray(data.seen.sum(axis=0)).T
        row["Most popular"] = f"{data.score(*popular)[0]:.3f}"
        for title, peer in PEERS.items():
            row[f"{title}, tuned"] = (
                f"{data.score(*peer(data, 64, *tuned(name, data, peer, 64)))[0]:.3f}"
            )
        row["sparkfastals, no settings"] = f"{data.score(*data.factors(model))[0]:.3f}"
        row["Its α, λ"] = "{alpha:.2g}, {lam:.3g}".format(**chosen)
        yield row


def records():
    train, _ = split("ncf-ml-1m")
    model = sf.fit(train[["user", "item"]], implicit=True)
    places = []
    with gzip.open(common.real_data() / "ncf-ml-1m/ml-1m.test.negative.gz", "rt") as lines:
        for pair, *others in map(str.split, lines):
            user, item = map(int, pair.strip("()").split(","))
            scores = model.predict(user, [item, *set(map(int, others)) - {item}])
            places.append(np.count_nonzero(scores[1:] >= scores[0]))
    hits = np.array(places) < 10
    ndcg = np.mean(hits / np.log2(np.array(places) + 2))
    yield {
        "Data": "ncf-ml-1m, rank 64",
        "Result": f"HR at 10 {hits.mean():.4f}, NDCG at 10 {ndcg:.4f}",
    }
    data = Events("gowalla")
    options = own_choice(data, 64) | {"rank": 1024, "max_iter": 6}
    ndcg, recall = data.score(*data.factors(sf.fit(data.table, implicit=True, **options)))
    yield {
        "Data": "gowalla, rank 1024",
        "Result": f"Recall at 20 {recall:.4f}, NDCG at 20 {ndcg:.4f}",
    }


def fewest_iterations(data, target, **options):
    for iterations in range(1, 21):
        fixed = options | {"implicit": True, "max_iter": iterations, "tol": 0}
        if (
            ndcg := data.score(*data.factors(sf.fit(data.table, **fixed)), most=10_000)[0]
        ) >= target:
            break
    return fixed, ndcg


def own_choice(data, rank):
    model = sf.fit(data.table, implicit=True, rank=rank)
    return {"rank": rank, "alpha": model.training.notes["alpha"], "lam": model.lam}


def race(title, target, theirs, options, ndcg, ours):
    return {
        "Gowalla": title,
        "Its NDCG after 10 iterations": f"{target:.4f}",
        "Its time": f"{theirs:.2f} s",
        "Ours": f"{ndcg:.4f} after {options['max_iter']}",
        "Our time": f"{ours:.2f} s",
        "Ratio": f"{theirs / ours:.1f}×",
    }


def speed():
    data = Events("gowalla")
    chosen = own_choice(data, 128)
    for title, peer in PEERS.items():
        given = data, 128, *tuned("gowalla", data, peer, 64), 10
        target = data.score(*peer(*given), most=10_000)[0]
        options, ndcg = fewest_iterations(data, target, **chosen)
        runs = [
            (
                timed(lambda p=peer, g=given: p(*g))[0],
                timed(lambda o=options: sf.fit(data.table, **o), 3)[0],
            )
            for _ in range(3)
        ]
        theirs, ours = map(statistics.median, zip(*runs, strict=True))
        yield race(f"{title}, rank 128", target, theirs, options, ndcg, ours)


def spark():
    """Spark's ALS takes the α that suits `implicit`, and its ridge for a row of mean length."""
    from pyspark.ml.recommendation import ALS

    data = Events("gowalla")
    alpha, ridge = tuned("gowalla", data, implicit, 64)
    ridge /= np.sqrt(np.prod([data.seen.nnz / size for size in data.shape]))
    with common.spark_session() as session:
        frame = session.createDataFrame(data.train.assign(rating=1.0)).repartition(CORES).cache()
        frame.count()
        als = ALS(rank=64, implicitPrefs=True, alpha=alpha, regParam=ridge, seed=0).setNumBlocks(
            CORES
        )
        als.fit(frame, {als.maxIter: 1})  # warms the JVM up
        theirs, model = timed(lambda: als.fit(frame))
        sides = [np.zeros((size, 64), np.float32) for size in data.shape]
        for side, found in zip(sides, (model.userFactors, model.itemFactors), strict=True):
            rows = found.toPandas()
            side[rows.id] = np.stack(rows.features)
        target = data.score(*sides, most=10_000)[0]
        options, ndcg = fewest_iterations(data, target, **own_choice(data, 64))
        sf.fit(frame, **options)
        ours, _ = timed(lambda: sf.fit(frame, **options), 3)
    yield race("Spark's ALS, rank 64, local[2]", target, theirs, options, ndcg, ours)


if __name__ == "__main__":
    print(common.machine())
    parts = {part.__name__: part for part in (lists, records, speed, spark)}
    for chosen in [name for name in sys.argv[1:] if name != "--tune"] or parts:
        print_table(list(parts[chosen]()))
