import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import sparkfastals as sf
from sparkfastals.core import memory
from sparkfastals.scoring import recommend, topk
from tests.scoring.support import made_up, rows_of, some_ratings, sorted_top
from tests.support import dense


@pytest.mark.parametrize("seed", range(36))
def test_top_k_is_a_full_sort_however_it_is_cut(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(topk, "_TILE", int(rng.choice([7, 64, 1000])))
    monkeypatch.setattr(topk, "_SCORES", int(rng.choice([1, 500, 10**6])))
    monkeypatch.setattr(recommend, "RESULT_ROWS", int(rng.choice([40, 10**6])))
    users, items = int(rng.integers(1, 25)), int(rng.choice([1, 5, 130, 301]))
    dtype = ("float32", "float64")[seed % 2]
    model = made_up(users, items, int(rng.choice([0, 1, 9])), seed, dtype, ties=seed % 3 == 0)
    seen = some_ratings(model, int(users * items * rng.choice([0.1, 3])) + 1)
    k = int(rng.choice([1, 3, 10, 400]))
    assert rows_of(model.recommend(k=k, exclude=seen)) == sorted_top(model, k, seen)


def test_differences_below_float32_rounding_still_decide():
    model = made_up(20, 500, 16)
    factors = np.repeat(model.items.factors[:1], 500, axis=0)
    factors[::2] = np.nextafter(
        factors[::2], np.random.default_rng(0).choice([-9, 9], (250, 16)).astype("f4")
    )
    items = replace(model.items, factors=factors, scale=np.ones(500), bias=np.zeros(500))
    model = replace(model, items=items)
    assert rows_of(model.recommend(k=5)) == sorted_top(model, 5)


def test_items_are_ranked_before_clipping():
    clipped, free = made_up(clip=(2, 4)).recommend(), made_up().recommend()
    assert clipped["item"] == free["item"]
    np.testing.assert_array_equal(clipped["score"], np.clip(free["score"].to_numpy(), 2, 4))


def test_users_come_once_in_the_order_asked_and_unknown_ones_go_by_bias():
    model = made_up()
    by_bias = model.item_ids[np.argsort(-model.items.bias)].tolist()
    seen = pd.DataFrame({"user": ["new", "16"], "item": [by_bias[0], -1]})
    found = model.recommend(["16", "new", "10", "16"], 2, exclude=seen)
    assert found["user"].to_pylist() == ["16", "16", "new", "new", "10", "10"]
    assert found["item"].to_pylist()[2:4] == by_bias[1:3]
    np.testing.assert_array_equal(found["score"], model.predict(found["user"], found["item"]))
    assert model.recommend([]).shape == (0, 4)
    assert model.recommend(10, 3).shape == (3, 4)


def test_any_kind_of_input_can_be_excluded(tmp_path):
    model = made_up(list(range(6)), list(range(8)))
    seen = some_ratings(model, 20).drop_duplicates(["user", "item"])
    sparse = scipy.sparse.coo_matrix((seen.rating, (seen.user, seen.item)), (6, 8))
    array = np.where(sparse.toarray() > 0, 0.0, np.nan)
    seen.to_csv(tmp_path / "seen.csv", index=False)
    with sf.observed(seen) as blocks:
        for given in (sparse, array, tmp_path / "seen.csv", blocks):
            assert rows_of(model.recommend(exclude=given)) == sorted_top(model, 10, seen)


@pytest.mark.parametrize("rank", [0, 4])
def test_memory_is_far_below_that_of_all_scores(rank, monkeypatch):
    monkeypatch.setenv("SPARKFASTALS_THREADS", "2")
    model = made_up(3000, 60_000, rank, ties=rank == 0)
    tracemalloc.start()
    try:
        assert len(model.recommend()) == 30_000
        assert tracemalloc.get_traced_memory()[1] < 3000 * 60_000 * 4 / 15
    finally:
        tracemalloc.stop()


def test_bad_requests_are_refused(monkeypatch):
    model = made_up()
    for k in (0, -1, 2.5, "3"):
        with pytest.raises(sf.InputError, match="whole number"):
            model.recommend(k=k)
    with pytest.warns(sf.DataWarning, match="such as 'x'"):
        model.recommend(exclude={"user": [10], "item": ["x"]})
    with pytest.raises(sf.InputError, match="Did you mean 'user_col'"):
        model.recommend(usercol="a")
    monkeypatch.setattr(memory, "physical_memory", lambda: 1000)
    with pytest.raises(sf.InputError, match="Ask for fewer"):
        model.recommend()


def test_similar_items_are_the_nearest_by_cosine():
    model = made_up(items=list("abcdefgh"))
    model.items.factors[7] = 0
    units = model.items.factors[:7] / np.linalg.norm(model.items.factors[:7], axis=1, keepdims=True)
    cosines = units @ units[2]
    nearest = np.argsort(-cosines)[1:]
    found = model.similar_items(["c", "h"], k=20)
    assert found.column_names == ["item", "similar", "rank", "score"]
    assert found["similar"].to_pylist() == model.item_ids[nearest].tolist()
    np.testing.assert_allclose(found["score"], cosines[nearest], atol=1e-6)
    assert len(model.similar_items(k=2)) == 14
    with pytest.raises(sf.InputError, match="no item 'z'"):
        model.similar_items("z")
    with pytest.raises(sf.InputError, match="rank 0"):
        made_up(rank=0).similar_items()


def test_the_transposed_model_predicts_the_transpose():
    model = made_up()
    np.testing.assert_allclose(dense(recommend.transposed(model)), dense(model).T)


def test_only_the_allowed_items_are_ranked():
    model = made_up(ties=True)
    seen, allowed = some_ratings(model), model.item_ids[::-3].tolist()
    everything = pd.DataFrame(
        sorted_top(model, 40, seen), columns=["user", "item", "rank", "score"]
    )
    counts = dict(zip(model.item_ids, model.items.count, strict=True))
    kept = everything[everything.item.isin(allowed) & (everything.item.map(counts) >= 20)]
    expected = kept.groupby("user").head(4)[["user", "item", "score"]]
    with pytest.warns(sf.DataWarning, match="does not know 1 of the allowed items, such as 'x'"):
        found = model.recommend(k=4, exclude=seen, items=[*allowed, "x"], min_count=20)
    assert rows_of(found.drop(["rank"])) == list(expected.itertuples(index=False, name=None))
    for wrong, cause in (({"items": []}, "knows none"), ({"min_count": 50}, "No item has 50")):
        with pytest.raises(sf.InputError, match=cause):
            model.recommend(**wrong)


@pytest.mark.filterwarnings("error::sparkfastals.DataWarning")
def test_items_rated_once_are_not_alike_and_crowd_no_list_unnoticed():
    model = made_up()
    once = np.arange(40) >= 10
    items = replace(model.items, count=np.where(once, 1, 30), bias=model.items.bias + 9 * once)
    model, solid = replace(model, items=items), set(model.item_ids[:10])
    assert set(model.similar_items(k=3)["similar"].to_pylist()) <= solid
    assert not set(model.similar_items(k=3, min_count=1)["similar"].to_pylist()) <= solid
    assert len(model.similar_items([10], k=20)) == 20
    with pytest.warns(sf.DataWarning, match="100% of the recommendations .* min_count=5"):
        model.recommend(k=3)
    assert set(model.recommend(k=3, min_count=5)["item"].to_pylist()) <= solid
    assert not set(model.recommend(k=3, min_count=1)["item"].to_pylist()) & solid


def test_an_implicit_model_gives_an_unknown_user_the_most_popular_items():
    model = made_up()
    users, items = (replace(side, bias=side.bias * 0) for side in (model.users, model.items))
    options = replace(model.options, center="none", implicit=True)
    model = replace(model, users=users, items=items, mean=0.0, options=options)
    popular = model.item_ids[np.argsort(-items.count, kind="stable")[:5]]
    expected = [(1, item, at + 1, 0.0) for at, item in enumerate(popular)]
    assert rows_of(model.recommend([1, 10], 5)) == expected + sorted_top(model, 5)[:5]
