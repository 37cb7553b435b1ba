"""The choice of a blend on the latest events.

The end of the log is cut into a few *windows*. For each, the events before it are fitted, and lists
from that fit are judged on the new pairs within it: just what the model will be asked tomorrow.
The fits go from the oldest window to the newest, each an iteration on from the one before.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from sparkfastals.core.times import Timeline, duration
from sparkfastals.engines.base import USERS, Block
from sparkfastals.engines.lockstep import together
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Until
from sparkfastals.options import FitOptions
from sparkfastals.scoring.fading import faded
from sparkfastals.solvers.implicit import ImplicitAls
from sparkfastals.solvers.shared.prepare import prepare
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.panel import MOST_EVENTS, Panel, cells, gathered, of_users
from sparkfastals.training.search import climb
from sparkfastals.training.trends.counts import Counts
from sparkfastals.training.trends.popular import WEIGHTS
from sparkfastals.training.trends.trials import Choice, Setting, Trial

Array = np.ndarray
_SHARES, _FEWEST_ROWS = (0.01, 0.05), 400  # of a window: the lesser share, if it has so many rows
_WINDOWS, _ENOUGH_ROWS = (2, 5), 20_000  # as few windows as have so many rows between them
_MOST_PAIRS, _MOST_USERS = 6000, 2000  # of a window's panel
_ITERATIONS = 6  # in all: one for each window but the first
_LEAST_PAST = 0.7  # of the rows, for α and λ to be chosen without the windows
_EARLIER = 0.7  # how much a window counts, beside the one after it
_SHORTER = 0.995  # of the score, for each half-life below the trending list's: those follow chance
_HALF_LIVES = 4.0 ** -np.arange(1, 8)  # as shares of the log's span
_POWERS = (0.0, 1 / 3, 2 / 3, 1.0)
_SURE = 3  # standard errors, by which recent counts must foretell the windows better than all do


def windows(timeline: Timeline, pairs: int) -> list[float]:
    """The times between which they lie, ascending."""
    share = float(np.clip(_FEWEST_ROWS / pairs, *_SHARES))
    count = int(np.clip(math.ceil(_ENOUGH_ROWS / (share * pairs)), *_WINDOWS))
    return sorted({timeline.end, *(timeline.before_last(share * (n + 1)) for n in range(count))})


def before_windows(data: Ingested, options: FitOptions) -> Until | None:
    """The events whose fit can start a backtest. None without one, or if they are too few."""
    timeline = data.timeline
    if timeline is None or options.trend == 0:
        return None
    start = windows(timeline, data.moments.count)[0]
    share = timeline.counts[timeline.latest <= start].sum() / timeline.counts.sum()
    return Until(start) if share >= _LEAST_PAST else None


def choose_trend(
    data: Ingested, options: FitOptions, monitor: FitMonitor, factors: Factors | None = None
) -> tuple[Choice | None, Factors | None]:
    """The choice, or None if the latest events show no trend, and the last window's factors.

    `options` have α and λ as numbers. `factors` are those of the events `before_windows`.
    """
    timeline = data.timeline
    assert timeline is not None
    half_lives = [math.inf, *(timeline.span * _HALF_LIVES).tolist()]
    if options.half_life != "auto":
        half_lives = [math.inf, *(duration("half_life", options.half_life) * n for n in (16, 4, 1))]
    edges, trials = windows(timeline, data.moments.count), []
    if len(edges) < 2:
        return None, factors
    panels, *by_edge = together(
        lambda: list(_panels(data, edges)),
        *(functools.partial(faded, data.engine, edge, half_lives, edge) for edge in edges),
    )
    for at, panel in panels:
        counts = Counts.of(data.engine, by_edge[at], half_lives)
        if not counts.tops.any():
            continue
        if at or not factors:
            with prepare(data, options, Until(edges[at])) as problem:
                steps = 1 if factors else _ITERATIONS + 1 - len(panels)
                factors = _advanced(problem, factors, steps, monitor)
        trials.append(Trial(panel, factors, counts))
    setting = _chosen(trials, options, len(half_lives))
    if setting is None:
        return None, factors
    columns = [0, setting.half_life, setting.lift_half_life]
    now = Counts.of(data.engine, by_edge[-1][:, columns], [half_lives[at] for at in columns])
    return Choice(setting._replace(half_life=1, lift_half_life=2), trials[-1].users, now), factors


def _advanced(problem: Problem, warm: Factors | None, steps: int, monitor: FitMonitor) -> Factors:
    solver = ImplicitAls(problem, float(problem.options.lam))
    factors = solver.start(warm or problem.zeros(), problem.rank_limit)
    for iteration in range(steps):
        factors, objective = solver.step(factors, iteration)
        monitor.show("trends", [objective])
    return factors


def _chosen(trials: list[Trial], options: FitOptions, half_lives: int) -> Setting | None:
    if not trials:
        return None
    columns: Sequence[int] = range(half_lives)
    if options.half_life == "auto" and not _has_trend(trials):
        if options.trend == "auto":
            return None
        columns = [0]
    weights = WEIGHTS if options.trend == "auto" else [float(options.trend)]
    own = columns if options.half_life == "auto" else columns[-1:]
    return _best(trials, weights, own, columns)


def _panels(data: Ingested, edges: list[float]) -> Iterator[tuple[int, Panel]]:
    """Each window's number, and a sample of the users who liked something new within it."""
    engine, timeline = data.engine, data.timeline
    assert timeline is not None
    rows = timeline.counts[(timeline.latest > edges[0]) & (timeline.latest <= edges[-1])].sum()
    stride = math.ceil(rows / (len(edges) - 1) / (4 * _MOST_PAIRS))
    users, times = gathered(engine, _latest, edges=edges, stride=stride)
    chosen = []
    for start, end in pairwise(edges):
        own, pairs = np.unique(users[(times > start) & (times <= end)], return_counts=True)
        history = len(own) * data.moments.count / data.shape[USERS] * len(edges)
        excess = max(pairs.sum() / _MOST_PAIRS, len(own) / _MOST_USERS, history / MOST_EVENTS, 1)
        chosen.append(own[(np.arange(math.ceil(len(own) / excess - 1e-9)) * excess).astype(int)])
    everyone = np.unique(np.concatenate(chosen))
    users, items, times, liked = gathered(engine, _of_users, chosen=everyone)
    for at, (own, (start, end)) in enumerate(zip(chosen, pairwise(edges), strict=True)):
        wanted = liked & (times > start) & (times <= end)
        if len(own):
            yield at, Panel.of(engine, own, users, items, times <= start, wanted)


def _latest(block: Block, edges: list[float], stride: int) -> tuple[Array, ...]:
    assert block.times is not None
    block = block.only((block.times > edges[0]) & (block.times <= edges[-1]) & (block.values > 0))
    users = cells(block)[0]
    return users[users % stride == 0], np.asarray(block.times)[users % stride == 0]


def _of_users(block: Block, chosen: Array) -> tuple[Array, ...]:
    block = block.only(of_users(block, lambda users: np.isin(users, chosen)))
    return *cells(block), np.asarray(block.times), block.values > 0


def _has_trend(trials: list[Trial]) -> bool:
    gains = np.vstack([trial.lifts for trial in trials])[:, 1:] - 1
    if len(gains) < 2:
        return False
    return bool(
        (gains.mean(axis=0) * math.sqrt(len(gains)) > _SURE * gains.std(axis=0) + 1e-3).any()
    )


def _best(
    trials: list[Trial], weights: Sequence[float], own: Sequence[int], lifts: Sequence[int]
) -> Setting:
    """First the half-life of the best trending list. Then all four, one step at a time."""

    @functools.cache
    def score(setting: Setting) -> float:
        ages = enumerate(reversed(trials))
        return sum(_EARLIER**age * float(trial.scores(setting).mean()) for age, trial in ages)

    first = max(own, key=lambda column: score(Setting(WEIGHTS[-1], column)))
    start = Setting(weights[(len(weights) - 1) // 2], first, _POWERS[2], max(first - 1, 0))
    axes = {"half_life": own, "lift_half_life": lifts, "power": _POWERS, "weight": weights}
    return climb(lambda one: score(one) * _SHORTER ** max(one.half_life - first, 0), start, axes)
