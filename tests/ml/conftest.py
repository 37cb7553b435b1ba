import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def ratings():
    """60 users and 40 items with uneven counts: rank 2, biases and a little noise."""
    rng = np.random.default_rng(0)
    full = 3 + rng.normal(0, 0.7, (60, 2)) @ rng.normal(0, 0.7, (2, 40))
    full += rng.normal(0, 0.4, (60, 1)) + rng.normal(0, 0.4, 40) + rng.normal(0, 0.1, full.shape)
    chance = np.linspace(0.35, 0.9, 60)[:, None] * np.linspace(0.5, 1, 40)
    users, items = np.nonzero(rng.random(full.shape) < chance)
    values = full[users, items].astype(np.float32)
    return pd.DataFrame({"user": 10 + 3 * users, "item": 500 - items, "rating": values})


@pytest.fixture(scope="session")
def ratings_path(ratings, tmp_path_factory):
    path = tmp_path_factory.mktemp("sparkml") / "ratings.parquet"
    ratings.to_parquet(path)
    return str(path)
