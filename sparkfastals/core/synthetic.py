"""Made-up ratings and events, for trying the library and for benchmarks."""

import numpy as np
import pyarrow as pa

from sparkfastals.core.memory import refuse_beyond_memory
from sparkfastals.errors import InputError

_CHUNK = 1 << 20
_TASTES = (0.6, 0.3, 0.1)  # the shares of a user's choices that each of their tastes makes
_START, _DAYS = np.datetime64("2025-01-01", "ms"), 70
_SEASONAL, _SEASON = (
    0.7,
    0.12,
)  # the share of items with a season, and its deviation in logs' lengths


def ratings(
    users: int, items: int, entries: int, rank: int = 8, noise: float = 0.6, seed: int = 0
) -> pa.Table:
    """Half-star ratings from 0.5 to 5, in random order, with no repeated pair.

    Users' activity and items' popularity are heavy-tailed. A rating is 3.5, plus a bias for each
    side, plus a low-rank part with a decaying spectrum, plus Gaussian noise.
    """
    if entries > users * items:
        raise InputError(
            f"{users:,} users and {items:,} items have room for {users * items:,} entries, not "
            f"{entries:,}. Ask for fewer entries, or for more users or items."
        )
    needed = 60 * entries + 12 * (users + items) * (rank + 4)
    refuse_beyond_memory(needed, "Generating this data", "Ask for less.")
    rng = np.random.default_rng(seed)
    user, item = np.divmod(_cells(rng, users, items, entries), items)
    spectrum = np.arange(1, rank + 1) ** -0.6
    spectrum *= 0.55 / np.linalg.norm(spectrum)
    left = (rng.standard_normal((users, rank)) * spectrum).astype(np.float32)
    right = rng.standard_normal((items, rank)).astype(np.float32)
    value = 3.5 + rng.normal(0, 0.4, users)[user] + rng.normal(0, 0.45, items)[item]
    value += rng.normal(0, noise, entries)
    for start in range(0, entries, _CHUNK):
        part = slice(start, start + _CHUNK)
        value[part] += np.einsum("ij,ij->i", left[user[part]], right[item[part]])
    rating = np.clip(np.round(2 * value) / 2, 0.5, 5).astype(np.float32)
    return pa.table(
        {"user": user.astype(np.int32), "item": item.astype(np.int32), "rating": rating}
    )


def events(
    users: int, items: int, entries: int, rank: int = 8, seed: int = 0
) -> tuple[pa.Table, pa.Table]:
    """A log with a row for each event, in the order of time, as a train part and a test part.

    There are `rank` tastes, each a distribution over the items, and a user chooses by three of
    them, so the expected counts have that rank. Most items also have a season, around which they
    are chosen. A choice is repeated a heavy-tailed number of times within the next hours. The log
    covers `_DAYS` days, and the test part is its last tenth.
    """
    refuse_beyond_memory(
        80 * entries + 48 * (users + items), "Generating this data", "Ask for less."
    )
    rng = np.random.default_rng(seed)
    activity, popularity = _heavy_tails(rng, users, items)
    repeats = np.minimum(rng.zipf(2.5, entries), entries // 100 + 1)
    repeats = repeats[: np.searchsorted(np.cumsum(repeats), entries) + 1]
    user = rng.choice(users, len(repeats), p=activity / activity.sum())
    tastes = rng.integers(rank, size=(users, len(_TASTES)), dtype=np.int16)
    taste = tastes[user, rng.choice(len(_TASTES), len(user), p=_TASTES)]
    cells = user * np.int64(items)
    for each in np.unique(taste):
        appeal, own = popularity * rng.lognormal(0, 2, items), taste == each
        cells[own] += rng.choice(items, own.sum(), p=appeal / appeal.sum())
    seasons, item = rng.random(items), cells % items
    lengths = np.where(rng.random(items) < _SEASONAL, _SEASON * rng.lognormal(0, 0.5, items), 1)
    days = _DAYS * ((seasons[item] + lengths[item] * rng.standard_normal(len(item))) % 1)
    cells, days = (np.repeat(array, repeats)[:entries] for array in (cells, days))
    days += rng.exponential(0.05, entries)
    order = np.argsort(days)
    user, item = np.divmod(cells[order], items)
    times = _START + (days[order] * 86_400_000).astype("timedelta64[ms]")
    log = pa.table({"user": user.astype(np.int32), "item": item.astype(np.int32), "time": times})
    return log[: entries * 9 // 10], log[entries * 9 // 10 :]


def _heavy_tails(rng: np.random.Generator, users: int, items: int) -> tuple[np.ndarray, np.ndarray]:
    """The users' activity and the items' popularity."""
    activity, popularity = rng.lognormal(0, 1.1, users), rng.lognormal(0, 1.7, items)
    return activity, np.minimum(popularity, np.quantile(popularity, 0.997))


def _cells(rng: np.random.Generator, users: int, items: int, entries: int) -> np.ndarray:
    """Distinct cells, numbered user · items + item."""
    activity, popularity = _heavy_tails(rng, users, items)
    if entries > users * items // 20:  # too dense to draw until enough are distinct
        arrival = rng.exponential(size=users * items) / np.outer(activity, popularity).ravel()
        return rng.permutation(np.argsort(arrival)[:entries])
    cells = np.empty(0, np.int64)
    while len(cells) < entries:
        draws = max(int(1.25 * (entries - len(cells))), entries // 10, 100)
        drawn = rng.choice(users, draws, p=activity / activity.sum()) * items
        drawn += rng.choice(items, draws, p=popularity / popularity.sum())
        cells = np.sort(np.concatenate([cells, drawn]))
        cells = cells[np.concatenate([[True], cells[1:] != cells[:-1]])]
    return rng.permutation(cells)[:entries]
