"""The compiled ranker against a scan of every score in float64."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from sparkfastals.scoring import ranker, requests
from sparkfastals.scoring.predictions import pair_scores
from sparkfastals.scoring.ranker import Ranker
from sparkfastals.scoring.topk import known_pairs
from tests.parts import parts_of
from tests.scoring.support import made_up

SHAPES = ("random", "clusters", "negative", "ties", "tenths", "near ties", "uneven", "tiny", "huge")


def hard_model(rng, shape):
    rank, dtype = int(rng.choice([1, 2, 7, 8, 19])), rng.choice(["float32", "float64"])
    model = made_up(int(rng.integers(1, 40)), int(rng.choice([33, 150, 700])), rank, dtype=dtype)
    centres, biased = rng.normal(size=(6, rank)), rng.choice([0, 0.01, 1, 100])

    def side(old, sign):
        factors, bias = rng.normal(size=(old.rows, rank)), biased * rng.normal(size=old.rows)
        scale = rng.uniform(0.1, 2, old.rows) * rng.choice([1, 1, 1, -1], old.rows)
        if shape in ("clusters", "near ties"):
            spread = 0.1 if shape == "clusters" else 1e-7
            factors = centres[rng.integers(0, 6, old.rows)] + spread * factors
        if shape in ("ties", "tenths", "near ties"):
            scale, bias = np.ones(old.rows), np.round(bias)
        if shape in ("ties", "tenths"):
            factors = np.round(factors) / (10 if shape == "tenths" else 1)
        if shape == "negative":
            factors, scale = sign * np.abs(factors), np.abs(scale)
        factors *= {"tiny": 1e-25, "huge": 1e25}.get(shape, 1)
        if shape == "uneven":
            factors *= np.exp(4 * rng.normal(size=(old.rows, 1)))
        factors[rng.random(old.rows) < 0.1] = 0
        return replace(old, factors=factors.astype(dtype), scale=scale, bias=bias)

    mean = rng.choice([0.0, 3.0])
    return replace(model, users=side(model.users, 1), items=side(model.items, -1), mean=mean)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_lists_are_those_of_a_full_scan(shape, monkeypatch):
    monkeypatch.setattr(ranker, "_WORTH_CONES", 0)
    for seed in range(40):
        rng = np.random.default_rng([seed, SHAPES.index(shape)])
        monkeypatch.setattr(ranker, "_ITEMS_A_CONE", int(rng.choice([4, 30, 10**6])))
        model = hard_model(rng, shape)
        users, items = model.users.rows, model.items.rows
        k = int(rng.choice([1, 2, 10, 10, 50, items - 1, items, items + 1]))
        rows = np.append(rng.permutation(users), -1)
        queries, columns = np.divmod(np.arange(len(rows) * items), items)
        scores = pair_scores(model.users, model.items, model.mean, rows[queries], columns)
        seen = rng.random(len(scores)) < rng.choice([0, 0.05, 0.97])
        order = np.lexsort((columns, -scores, queries))
        order = order[~seen[order]]
        places = np.arange(len(order)) - np.searchsorted(queries[order], queries[order])
        expected = order[places < k]

        best = Ranker.of(model, k).best(rows, known_pairs(queries[seen], columns[seen]))
        np.testing.assert_array_equal(best.queries, queries[expected], f"seed {seed}")
        np.testing.assert_array_equal(best.columns, columns[expected], f"seed {seed}")
        np.testing.assert_array_equal(best.scores, scores[expected], f"seed {seed}")


@pytest.mark.parametrize("shape", SHAPES)
def test_items_in_parts_give_the_same_lists(shape, monkeypatch):
    monkeypatch.setattr(ranker, "_WORTH_CONES", 0)
    monkeypatch.setattr(ranker, "_ITEMS_A_CONE", 4)
    for seed in range(12):
        rng = np.random.default_rng([seed, SHAPES.index(shape)])
        whole, k = hard_model(rng, shape), int(rng.choice([1, 2, 10, 50]))
        parted = replace(whole, items=parts_of(whole, "items", 4))
        users = np.append(whole.user_ids, 0)
        seen = pa.table({"user": rng.choice(users, 500), "item": rng.choice(whole.item_ids, 500)})
        for order in (None, "count"):
            found, expected = (
                requests.answer(one, k, requests.Requests.of(one, pa.array(users), seen), order)
                for one in (parted, whole)
            )
            assert found.table() == expected.table(), f"seed {seed}"
