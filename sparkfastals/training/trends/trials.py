"""Many blends of one fit with the items' counts, each judged on a panel in a millisecond or two."""

import math
from typing import NamedTuple

import numpy as np

from sparkfastals.core.notes import Blend
from sparkfastals.engines.base import ITEMS, USERS, Engine
from sparkfastals.kernels.ranks import count_ahead
from sparkfastals.scoring.ranking import gains
from sparkfastals.scoring.topk import NO_PAIRS
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.training.panel import DEPTH, Panel
from sparkfastals.training.trends.counts import Counts

Array = np.ndarray
_FLOOR = 2.0  # recent events that the all-time leaders are granted, so that a lone one cannot lead
_LISTED_USERS, _LEVEL_USERS = 256, 48  # whose own lists are made, and measured


class Setting(NamedTuple):
    """See `Blend`. The half-lives are columns of `Counts`."""

    weight: float
    half_life: int = 0
    power: float = 0.0
    lift_half_life: int = 0


class Choice(NamedTuple):
    """A setting, the users on whom it was chosen, and for a trend today's counts."""

    setting: Setting
    users: Array
    counts: Counts | None = None

    def blend(self, data: Engine, factors: Factors, counts: Counts) -> Blend:
        """For the final factors, whose scores may be of quite another size than those tried."""
        users = self.users[:: len(self.users) // _LISTED_USERS + 1]
        trial = Trial(Panel(data, users, NO_PAIRS, NO_PAIRS), factors, counts)
        return _blend(self.setting, counts, trial.level(self.setting))


PLAIN = Choice(Setting(0), np.zeros(0, int))  # the fit's own lists


def _blend(setting: Setting, counts: Counts, level: float) -> Blend:
    """`level` is the size of the scores at the top of the fit's own lists."""
    own, lift = setting.half_life, setting.lift_half_life
    half_lives = [None if math.isinf(length) else length for length in counts.half_lives]
    return Blend(
        weight=setting.weight,
        half_life=half_lives[own],
        power=setting.power,
        lift_half_life=half_lives[lift],
        unit=float(setting.weight * level / (counts.tops[own] + _FLOOR)),
        floor=float(_FLOOR / max(counts.tops[0], 1)),
        means=[float(counts.means[0]), float(counts.means[lift])],
    )


class Trial:
    """The panel's scores for the items that could reach a list.

    Those are the ones in some of the fit's own lists, the leaders of the counts, and the wanted.
    """

    def __init__(self, panel: Panel, factors: Factors, counts: Counts) -> None:
        self.users = panel.users  # their numbers
        self._counts, users = counts, panel.rows(USERS, factors.a, panel.users)
        listed = panel.lists(users[:: len(users) // _LISTED_USERS + 1], factors.b, False).columns
        numbers = np.unique(np.concatenate([listed, counts.leaders, panel.wanted.columns]))
        values = panel.rows(ITEMS, counts.values, numbers)
        # The likely leaders come first, and the items with no event yet are left out.
        order = np.argsort(-(values / counts.means).mean(axis=1), kind="stable")
        order = order[values[order, 0] > 0]
        self._values = values[order]
        self._products = users @ panel.rows(ITEMS, factors.b, numbers)[order].T
        columns = np.full(len(numbers) + 1, -1)
        columns[order] = np.arange(len(order))

        def inside(queries: Array, items: Array) -> tuple[Array, Array]:
            at = np.searchsorted(numbers, items)
            found = np.where(numbers[at % len(numbers)] == items, columns[at], -1)
            return queries[found >= 0].astype(np.uint64), found[found >= 0].astype(np.uint64)

        active = np.flatnonzero(users.any(axis=1))
        self._sample = np.maximum(self._products[active[:: len(active) // _LEVEL_USERS + 1]], 0)
        self._products[inside(*panel.seen)] = -np.inf
        self._wanted = inside(*panel.wanted)
        self._liked = np.bincount(panel.wanted.queries, minlength=len(users))
        self._levels: dict[tuple[float, int], float] = {}

    @property
    def lifts(self) -> Array:
        """For each wanted pair and half-life: its item's share of the faded counts, over its share
        of all. Without a trend, these are 1 on average."""
        shares = self._values[self._wanted[1]] / self._counts.means
        return shares / shares[:, :1]

    def level(self, setting: Setting) -> float:
        key = setting.power, setting.lift_half_life * bool(setting.power)
        if key not in self._levels:
            scaled = self._sample * self._applied(setting, 1.0)[0]
            top = np.partition(scaled, -min(DEPTH, scaled.shape[1]), axis=1)[:, -DEPTH:]
            self._levels[key] = float(top.mean()) if top.any() else 1.0
        return self._levels[key]

    def scores(self, setting: Setting) -> Array:
        """Each user's NDCG."""
        ahead = np.empty(len(self._wanted[0]), np.int64)
        count_ahead(
            self._products,
            *self._applied(setting, self.level(setting)),
            *self._wanted,
            DEPTH,
            ahead,
        )
        hits, ranks = self._wanted[0][ahead < DEPTH].astype(int), ahead[ahead < DEPTH] + 1
        return np.bincount(hits, gains(hits, ranks, self._liked, DEPTH), len(self._liked))

    def _applied(self, setting: Setting, level: float) -> tuple[Array, Array]:
        columns = self._values[:, [0, setting.half_life, setting.lift_half_life]]
        scale, bias = _blend(setting, self._counts, level).applied(columns)
        return scale.astype(self._products.dtype), bias.astype(self._products.dtype)
