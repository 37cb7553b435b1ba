"""Features for events, beside TF-IDF neighbours, cmfrec and LightFM.

    pip install scikit-learn cmfrec lightfm-next
    python -m benchmarks.features [new] [mixed] [users] [speed] [--tune]

A fifth of the items lose all their events; citeulike-a has its own split. Lists are scored here, in
NumPy, the same way for every library. `--tune` searches the peers' settings on the test set again,
and writes the best to features.json.
"""

import functools
import importlib.util
import json
import statistics
import sys

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer

import sparkfastals as sf
from benchmarks import common
from benchmarks.common import CORES, print_table, real_data, timed

SETTINGS = common.HERE / "features.json"
DEPTH, RANK = 20, 64
NAMES = ("citeulike-a", "online-retail", "ml-1m", "movietweetings")


def movielens(file, names):
    return pd.read_csv(
        real_data() / file, sep="::", names=names, engine="python", encoding="latin1"
    )


def events_and_items(name):
    if name == "ml-1m":
        events = pd.read_parquet(common.folder_of(name) / "train.parquet")
        return events, movielens("ml-1m-side/movies.dat", ["item", "title", "genres"])
    items = pd.read_parquet(real_data() / name / "items.parquet")
    file = "train.parquet" if name == "citeulike-a" else "events.parquet"
    # The peers are given words, so the shop's prices are left out for all.
    return pd.read_parquet(real_data() / name / file), items.drop(columns="price", errors="ignore")


@functools.cache
class Catalogue:
    def __init__(self, name):
        events, items = events_and_items(name)
        self.name, self.items = name, items.sort_values("item", ignore_index=True)
        events = events[["user", "item"]]
        if name == "citeulike-a":
            self.train, self.test = (
                events,
                pd.read_parquet(real_data() / name / "cold_test.parquet"),
            )
        else:
            new = events.item.isin(self.items.item[4::5])
            self.train, self.test = events[~new], events[new]
        self.users = pd.Index(np.unique(self.train.user))
        self.seen, self.wanted = self.matrix(self.train), self.matrix(self.test)
        self.new = self.wanted.getnnz(axis=0) > 0

    def matrix(self, events):
        rows = self.users.get_indexer(events.user)
        columns = pd.Index(self.items.item).get_indexer(events.item)
        places = rows[rows >= 0], columns[rows >= 0]
        shape = len(self.users), len(self.items)
        return sp.csr_matrix((np.ones(len(places[0]), np.float32), places), shape).sign()

    @functools.cached_property
    def words(self):
        """TF-IDF of the tags or words that at least 3 items share."""
        text = self.items.drop(columns="item").fillna("").astype(str).agg("|".join, axis=1)
        pattern = "[^|]+" if self.name == "citeulike-a" else r"\w+"
        found = TfidfVectorizer(token_pattern=pattern, min_df=3, binary=True, dtype=np.float32)
        return found.fit_transform(text)

    def factors(self, model):
        """Whose product is the score."""
        a, b = model.users, model.items
        left = pd.DataFrame(np.c_[a.factors, np.ones(len(a.bias))], model.user_ids)
        right = pd.DataFrame(np.c_[b.factors * b.scale[:, None], b.bias], model.item_ids)
        both = left.reindex(self.users), right.reindex(self.items.item)
        return [side.fillna(0).to_numpy(np.float32) for side in both]

    def among_new(self, left, right):
        return recall(lists(left, right[self.new]), self.wanted[:, self.new])


def lists(left, right, seen=None):
    found = []
    for rows in np.array_split(np.arange(left.shape[0]), left.shape[0] // 500 + 1):
        scores = left[rows] @ right.T
        scores = scores.toarray() if sp.issparse(scores) else scores
        if seen is not None:
            scores[seen[rows].nonzero()] = -np.inf
        found.append(np.argpartition(-scores, DEPTH)[:, :DEPTH])
    return np.vstack(found)


def recall(top, wanted):
    hits, counts = wanted[np.arange(len(top))[:, None], top].getnnz(axis=1), wanted.getnnz(axis=1)
    return float(np.mean(hits[counts > 0] / counts[counts > 0]))


def cmfrec(data, ridge, weight):
    """The weight is that of the features, and α is the one that sparkfastals chooses."""
    from cmfrec import CMF_implicit

    old, words = data.seen.getnnz(axis=0) > 0, data.words
    # A sparse matrix's zeros are to count as zeros, and its conjugate gradients then give NaN.
    model = CMF_implicit(
        k=RANK, lambda_=ridge, alpha=ours(data).training.notes["alpha"], w_item=weight, niter=8,
        NA_as_zero_item=True, center_I=False, use_cg=False, nthreads=CORES,
    )  # fmt: skip
    model.fit(data.seen[:, old].tocoo(), I=words[old].tocoo())
    gram = model.D_.T @ model.D_ + ridge / weight * np.eye(RANK)
    return model.A_, words @ model.D_ @ np.linalg.inv(gram)  # as its item_factors_cold, for all


def lightfm(data, rate, epochs):
    from lightfm import LightFM

    old = data.seen.getnnz(axis=0) > 0
    model = LightFM(RANK, loss="warp", learning_rate=rate, random_state=0)
    model.fit(data.seen[:, old], item_features=data.words[old], epochs=int(epochs))
    (_, left), (bias, right) = (
        model.get_user_representations(),
        model.get_item_representations(data.words),
    )
    return np.c_[left, np.ones(len(left))], np.c_[right, bias]


# Each with its first settings, and the factors by which the search moves them.
PEERS = {"cmfrec": (cmfrec, (4, 64), (4, 4)), "LightFM": (lightfm, (0.05, 10), (2, 2))}


def tuned(data, peer, first, steps):
    """Its recall at the stored settings; without any, or with --tune, at the top of a grid."""
    if importlib.util.find_spec(peer.__name__) is None:
        return "not installed"
    stored, key = json.loads(SETTINGS.read_text()), f"{peer.__name__} {data.name}"
    best, score = (
        tuple(stored.get(key, first)),
        functools.cache(lambda s: data.among_new(*peer(data, *s))),
    )
    while "--tune" in sys.argv or key not in stored:
        before = best
        for at, step in enumerate(steps):
            for way in (step, 1 / step):
                moved = tuple(v * way if n == at else v for n, v in enumerate(best))
                best = moved if score(moved) > score(best) + 0.001 else best
        if best == before:
            SETTINGS.write_text(json.dumps(stored | {key: best}, indent=1) + "\n")
            break
    return f"{score(best):.3f}"


@functools.cache
def ours(data):
    return sf.fit(data.train, implicit=True, item_features=data.items)


def new():
    for data in map(Catalogue, NAMES):
        row = {"Recall at 20 among new items": data.name}
        row["TF-IDF neighbours"] = f"{data.among_new(data.seen @ data.words, data.words):.3f}"
        for title, peer in PEERS.items():
            row[f"{title}, tuned"] = tuned(data, *peer) if data.name in NAMES[:2] else "not run"
        yield row | {"sparkfastals": f"{data.among_new(*data.factors(ours(data))):.3f}"}


def mixed():
    """One list of all items. A fifth of the old items' pairs are held out too."""
    for data in map(Catalogue, NAMES):
        train, test = sf.split(data.train, test=0.2)
        seen, wanted = data.matrix(train), data.matrix(test)
        counts = seen.getnnz(axis=0)
        many = wanted @ sp.diags((counts >= 20).astype(np.float32))
        many.eliminate_zeros()
        tops = [
            lists(*data.factors(sf.fit(train, implicit=True, item_features=table)), seen)
            for table in (None, data.items)
        ]

        def change(pairs, tops=tops):
            return "{:.4f} → {:.4f}".format(*(recall(top, pairs) for top in tops))

        yield {
            "Recall at 20 in one list, without → with features": data.name,
            "Old items": change(wanted),
            "Those with 20 events or more": change(many),
            "New items": change(data.wanted),
            "New items' share of the lists": f"{data.new[tops[1]].mean():.1%}",
        }


def users():
    events = events_and_items("ml-1m")[0][["user", "item"]]
    table = movielens("ml-1m-side/users.dat", ["user", "gender", "age", "job", "zip"])
    train, test = events[events.user % 5 > 0], events[events.user % 5 == 0]
    row = {"Recall at 20 for users with no events": "ml-1m"}
    for title, given in {"Most popular": None, "By gender, age, job and zip code": table}.items():
        top = sf.fit(train, implicit=True, user_features=given).recommend(test.user.unique(), DEPTH)
        hits = test.merge(top.to_pandas()).groupby("user").size()
        row[title] = f"{hits.div(test.groupby('user').size(), fill_value=0).mean():.4f}"
    yield row


def speed():
    for data in map(Catalogue, NAMES):
        ours(data)  # loads the kernels
        fit = functools.partial(sf.fit, data.train, implicit=True)
        runs = [
            (timed(fit)[0], timed(functools.partial(fit, item_features=data.items))[0])
            for _ in range(3)
        ]
        plain, given = map(statistics.median, zip(*runs, strict=True))
        yield {
            "Time of a fit": data.name,
            "Without features": f"{plain:.2f} s",
            "With": f"{given:.2f} s",
            "Added": f"{given / plain - 1:.0%}",
        }


if __name__ == "__main__":
    print(common.machine())
    parts = {part.__name__: part for part in (new, mixed, users, speed)}
    for chosen in [name for name in sys.argv[1:] if name != "--tune"] or parts:
        print_table(list(parts[chosen]()))
