"""Why not to publish a run: by its own figures, and by how far they moved from earlier records.

Tonight's data cannot vouch for itself, since on spoilt data the published model does worse still.
Every check is a ratio, so none depends on the scale of the ratings or the size of the data.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sparkfastals.ops.retraining.journal import Record
from sparkfastals.ops.retraining.policy import SCORES, flag

_SIGMAS = 3  # a move within this many standard errors is chance
_DRIFT = 2  # over several versions, a figure may move this many times as far as in one night
_LEAST_SPREAD = 0.5  # of the logarithms of events' values, which may all be equal
_MOST = 1e6  # a move is at most this, so that some setting allows it


class Figures:
    """A run's record as the checks see it. Records of format 1 lack `data` and `baseline`."""

    def __init__(self, record: Record, metric: str) -> None:
        self.run_id, self.metric, self.ranked = record["run_id"], metric, metric in SCORES
        self.new, self.old, self.fit = record["new"], record["old"], record["fit"]
        self.data, self.baseline = record.get("data"), record.get("baseline")
        self.share = record["holdout"]  # that was judged
        self.withheld = record.get("policy", record)["holdout"]  # from training
        self.value = self.new[metric]
        self.span = record.get("span")

    @property
    def name(self) -> str:
        return self.metric.upper() + (f" at {self.new['k']}" if self.ranked else "")

    @property
    def gain(self) -> float | None:
        """The share by which the model is better than its baseline."""
        if self.baseline is None:
            return None
        base = self.baseline[self.metric]
        small, large = (base, self.value) if self.ranked else (self.value, base)
        return 1 - small / large if large else None

    @property
    def chance(self) -> float:
        """Roughly the standard error of `value`, as a share of it."""
        if not self.ranked:
            return 0.8 / math.sqrt(self.new["count"])  # 0.71 for normal errors
        # A user's score is mostly decided by whether the list has a hit.
        return 1 / math.sqrt(max(self.new["users"] * self.new["hit_rate"], 1))

    def measured_like(self, other: "Figures") -> bool:
        """The scores of lists depend on their length, and on how much there is to find."""
        return not self.ranked or (self.new["k"], self.share) == (other.new["k"], other.share)


@dataclass(frozen=True)
class Move:
    setting: str  # that limits it
    size: float  # positive for the worse
    chance: float  # its standard error
    what: str

    def exceeds(self, limit: float) -> bool:
        return min(self.size, _MOST) > max(limit, _SIGMAS * self.chance)


Check = Callable[[Figures, Figures], Move | None]  # of now, and of then


def objections(record: Record, lineage: list[Record]) -> list[str]:
    """`lineage` has the records of the published version and of those before it, newest first."""
    policy = record["policy"]
    now = Figures(record, policy["metric"])
    found = list(_on_its_own(now, policy))
    if lineage and now.metric not in lineage[0]["new"]:
        kinds = ("ratings", "events") if now.ranked else ("events", "ratings")
        change = "the published model is a fit to {} and this one to {}".format(*kinds)
        return [*found, f"{change}, so the two cannot be compared (--force allows that)"]
    earlier = [Figures(past, now.metric) for past in lineage[: policy["lookback"]]]
    if not earlier:
        return found
    found += _stale(record["data"], earlier)
    for check in (*_OF_THE_DATA, *_OF_ONE_NIGHT, *_OF_THE_MODEL):
        since = earlier[:1] if check in _OF_ONE_NIGHT else earlier
        if objection := _moved(check, now, since, policy):
            found.append(objection)
    return found


def _on_its_own(now: Figures, policy: dict[str, Any]) -> Iterator[str]:
    entries, its = now.fit["entries"], f"its {now.name}"
    if entries < (least := policy["min_entries"]):
        yield f"it was trained on {entries:,} entries, fewer than {least:,} (--min-entries)"
    if (limit := policy["max_error"]) is not None and not now.value <= limit:
        yield f"{its} of {now.value:.5g} is above the limit of {limit:g} (--max-error)"
    if (limit := policy["min_score"]) is not None and not now.value >= limit:
        yield f"{its} of {now.value:.5g} is below the limit of {limit:g} (--min-score)"
    if now.old is not None:
        old, margin = now.old[now.metric], policy["margin"]
        if (worse := _worse(now.value, old, now.ranked)) > margin:
            yield (
                f"{its} is {now.value:.5g} and the published model's is {old:.5g}, with a margin "
                f"of {100 * margin:g}% {_allowed_by('margin', worse)}"
            )


def _stale(data: dict[str, Any], earlier: list[Figures]) -> list[str]:
    """An old export, delivered again after the data has grown."""
    published = earlier[0].data
    if not published or data["rows"] >= published["rows"]:
        return []
    same = [then for then in earlier if then.data and then.data["digest"] == data["digest"]]
    return [f"its data is that of the older run {t.run_id} (--force allows that)" for t in same[:1]]


def _moved(
    check: Check, now: Figures, earlier: list[Figures], policy: dict[str, Any]
) -> str | None:
    published = earlier[0]
    excesses = []
    for then in earlier:
        if (move := check(now, then)) is None:
            continue
        limit = policy[move.setting]
        if check in _OF_THE_MODEL:  # what the margin grants is not taken back here
            limit = max(limit, policy["margin"] / (then.gain or 1 if check is _gain else 1))
        times = 1 if then is published else _DRIFT
        # Where the published version is that far off already, an operator has allowed it.
        before = None if then is published else check(published, then)
        if move.exceeds(times * limit) and not (before and before.exceeds(times * limit)):
            excesses.append((move.size / times, move, then))
    if not excesses:
        return None
    needed, move, then = max(excesses, key=lambda excess: excess[0])
    return f"{move.what} since the run {then.run_id} {_allowed_by(move.setting, needed)}"


def _allowed_by(setting: str, size: float) -> str:
    size = min(size, _MOST)
    step = 10.0 ** (math.floor(math.log10(abs(size) or 1e-3)) - 1)
    return f"({flag(setting)} {(math.floor(size / step + 1e-6) + 1) * step:.10g} allows that)"


def _ratio(one: float, other: float) -> float:
    return min(one / other, _MOST) if other else _MOST if one else 1.0


def _worse(value: float, than: float, ranked: bool) -> float:
    return (_ratio(value, than) - 1) * (-1 if ranked else 1)


def _count(name: str) -> Check:
    def check(now: Figures, then: Figures) -> Move:
        new, old = ((run.fit | (run.data or {}))[name] for run in (now, then))
        expected = old * min(1, (1 - now.withheld) / (1 - then.withheld))
        what = f"the {name} fell from {old:,} to {new:,}"
        return Move("max_shrink", 1 - new / expected, 1 / math.sqrt(old), what)

    return check


def _spreads(now: Figures, then: Figures) -> tuple[float, float]:
    least = _LEAST_SPREAD * now.ranked
    return max(now.data["spread"], least), max(then.data["spread"], least)  # type: ignore[index]


def _of_values(now: Figures, then: Figures) -> tuple[str, float]:
    what = "the values' logarithms" if now.ranked else "the ratings"
    return what, math.sqrt(1 / now.fit["entries"] + 1 / then.fit["entries"])


def _level(now: Figures, then: Figures) -> Move | None:
    if not (now.data and then.data):
        return None
    new, old = now.data["level"], then.data["level"]
    size = _ratio(abs(new - old), _spreads(now, then)[1]) if new != old else 0.0
    values, chance = _of_values(now, then)
    return Move("max_shift", size, chance, f"the mean of {values} went from {old:.4g} to {new:.4g}")


def _spread(now: Figures, then: Figures) -> Move | None:
    values, chance = _of_values(now, then)
    if now.data and then.data:
        name, (new, old) = "standard deviation", _spreads(now, then)
    elif now.span is not None and then.span is not None:
        name, new, old = "range", now.span, then.span
    else:
        return None
    size = _ratio(max(new, old), min(new, old)) - 1
    return Move(
        "max_shift", size, chance, f"the {name} of {values} went from {old:.4g} to {new:.4g}"
    )


def _decay(now: Figures, then: Figures) -> Move | None:
    if not now.measured_like(then):
        return None
    size = _worse(now.value, then.value, now.ranked)
    what = f"the held-out {now.name} went from {then.value:.4g} to {now.value:.4g}"
    return Move("max_decay", size, math.hypot(now.chance, then.chance), what)


def _gain(now: Figures, then: Figures) -> Move | None:
    new, old = now.gain, then.gain
    if new is None or old is None or old <= 0 or not now.measured_like(then):
        return None
    # A model and its baseline err on the same entries, the more so the smaller the gain.
    paired = 1 - old if now.ranked else min(2 * math.sqrt(old), 1 - old)
    chance = paired * math.hypot(now.chance, then.chance)
    baseline = "the most popular items" if now.ranked else "biases alone"
    what = f"the gain over {baseline} went from {old:.1%} to {new:.1%}"
    return Move("max_gain_loss", 1 - new / old, chance / old, what)


def _known_share(errors: dict[str, Any]) -> float:
    return 1 - errors["unknown"] / errors["count"]


def _known(now: Figures, then: Figures) -> Move | None:
    """New ids are welcome in entries that are added, but not in place of the known ones."""
    new, old = _known_share(now.old), _known_share(then.new)
    growth = max(1, now.fit["entries"] / then.fit["entries"])
    chance = 0.5 * math.sqrt(1 / now.old["count"] + 1 / then.new["count"])
    what = (
        f"the share of pairs whose ids the published model knows went from {old:.0%} to {new:.0%}"
    )
    return Move("max_unknown", 1 - _ratio(new * growth, old), chance, what)


def _meaning(now: Figures, then: Figures) -> Move | None:
    """Known ids must mean what they did: the published model keeps its skill on them."""
    known = min(1, _ratio(_known_share(now.old), _known_share(then.new)))
    chance = math.hypot(now.chance, then.chance)
    what = (
        f"the ids or the values no longer mean the same: the published model's own {now.name} "
        f"went from {then.value:.4g} to {now.old[now.metric]:.4g}"
    )
    moves = [
        Move("max_mismatch", 1 - new / (old * known), chance * size / (old * known), what)
        for new, old, size in _skills(now, then)
        if old * known > 0
    ]
    return max((m for m in moves if m.exceeds(0)), key=lambda move: move.size, default=None)


def _skills(now: Figures, then: Figures) -> Iterator[tuple[float, float, float]]:
    """The published model's skill now and then, and the size of what chance moves in it."""
    if now.ranked and now.measured_like(then):
        yield now.old[now.metric], then.value, then.value
        # Lists for the wrong users still hold popular items.
        new, old = (e[now.metric] - e[f"popular_{now.metric}"] for e in (now.old, then.new))
        yield new, old, then.value
    elif not now.ranked and now.data:
        spreads = now.data["spread"], (then.data or now.data)["spread"]
        if all(spreads):  # the share of the ratings' variance that it explains
            new = 1 - _ratio(now.old["rmse"], spreads[0]) ** 2
            old = 1 - _ratio(then.new["rmse"], spreads[1]) ** 2
            yield new, old, 2 * (1 - old)


# A window that slides changes its users and items over time; a slow loss shows in the entries.
_OF_ONE_NIGHT = (_count("users"), _count("items"), _known, _meaning)
_OF_THE_DATA = (_count("entries"), _level, _spread)
_OF_THE_MODEL = (_decay, _gain)
