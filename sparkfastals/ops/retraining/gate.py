"""Why not to publish a run. docs/retraining.md describes each check.

A check measures a `Move`: how far some figure has gone since an earlier version. It becomes an
objection if it is beyond its limit, beyond chance, and beyond the usual moves of that figure.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from sparkfastals.ops.retraining.changes import Changes
from sparkfastals.ops.retraining.journal import Record, was_overruled
from sparkfastals.ops.retraining.policy import SCORES, Policy, flag

_SIGMAS = 3  # a move within this many standard errors is chance
_USUAL = 0.9, 1.5  # a move is usual up to this quantile of the recent ones, times this
_SETTLED = 5  # nights, after which the range of a figure that swings widely is known
_LEAST_SPREAD = 0.5  # of the logarithms of events' values, which may all be equal
_MOST = 1e6  # a move is at most this, so that some setting allows it


class Objection(NamedTuple):
    name: str
    text: str
    firm: bool = True  # otherwise the gate gives way, if the change lasts


@dataclass(frozen=True)
class Move:
    name: str
    setting: str  # that limits it
    size: float
    what: str
    chance: float = 0.0  # its standard error
    firm: bool = False
    slack: float = 1.0  # times the default limit is allowed


class Figures:
    """A run's record as the checks see it. Records of format 1 lack `data` and `baseline`."""

    def __init__(self, record: Record, metric: str) -> None:
        self.record, self.metric, self.ranked = record, metric, metric in SCORES
        self.new, self.old, self.data = record["new"], record["old"], record.get("data", {})
        self.value, self.timed = self.new[metric], "until" in self.data
        self.name = metric.upper() + (f" at {self.new['k']}" if self.ranked else "")
        self.users = self.timed and (record.get("changes") or {}).get("users") or math.inf
        self.since = f"since the run {record['run_id']}"
        self.spread = max(self.data.get("spread", 0), _LEAST_SPREAD * self.ranked)
        # Scores depend on the lists' length, and on how much there is to find.
        self.test = self.new.get("k"), record["holdout"], self.timed and self.old is None

    @property
    def chance(self) -> float:
        """Roughly the standard error of `value`, as a share of it."""
        if not self.ranked:  # 0.71 for normal errors; and a few users may make up a whole night
            return math.hypot(0.8 / math.sqrt(self.new["count"]), 0.2 / math.sqrt(self.users))
        hit_rate = max(self.new["hit_rate"], (self.old or self.new)["hit_rate"])
        return 1 / math.sqrt(max(self.new["users"] * hit_rate, 1))  # a hit decides a user's score

    @property
    def gain(self) -> float:
        """The share by which the model is better than its baseline."""
        base = (self.record.get("baseline") or self.new)[self.metric]
        return 1 - (_ratio(base, self.value) if self.ranked else _ratio(self.value, base))


def judge(
    record: Record, lineage: list[Record], changes: Changes | None, policy: Policy, default: Policy
) -> tuple[list[Objection], dict[str, float]]:
    """The objections, and the moves beyond chance, which later runs take to be usual.

    `lineage` has the records of the version to compare with and of those before it, newest first.
    """
    now = Figures(record | {"changes": changes and asdict(changes)}, str(policy.metric))
    found, moves = list(_absolute(now, policy)), []
    if lineage and now.metric not in lineage[0]["new"]:
        kinds = ("ratings", "events") if now.ranked else ("events", "ratings")
        change = "the published model is a fit to {} and this one to {}".format(*kinds)
        return [*found, Objection("kind", f"{change}, so the two cannot be compared")], {}
    if now.old:
        moves.append(_worse_than_published(now, lineage[0], float(policy.margin or 0)))
    recent = [Figures(r, now.metric) for r in lineage[: policy.lookback] if now.metric in r["new"]]
    if recent:
        moves += _of_the_counts(now, recent[0], changes)
        moves += _of_the_rows(now, recent, changes) if changes else []
        moves += _of_the_values(now, recent, changes or Changes())
        moves += _of_the_features(now, recent[0])
        moves += _of_the_model(now, recent, changes, policy)
    usual = {}
    for move in moves:
        size, limit = min(move.size, _MOST), getattr(policy, move.setting)
        by_itself = max(getattr(default, move.setting) * move.slack, _usual(move, recent))
        strict = limit < getattr(default, move.setting)  # a limit that was tightened stays as it is
        if limit >= 0:
            limit = max(limit, _SIGMAS * move.chance, 0 if strict else by_itself)
        if size > limit:
            text = f"{move.what} {_allowed_by(move.setting, size)}"
            found.append(Objection(move.name, text, move.firm or strict))
        # What a wider setting let through is no guide, and a leak must not excuse its own growth.
        if size > limit or (2 * move.chance < size <= by_itself and move.name != "leak"):
            usual[move.name] = round(size, 4)
    return found, usual


def _usual(move: Move, recent: list[Figures]) -> float:
    records = (one.record for one in recent if not (move.firm or one.record.get("forced")))
    sizes = [
        record["moves"].get(move.name, 0) / (1 + record["followed"])  # that spanned several nights
        for record in records
        if "moves" in record
    ]
    return _USUAL[1] * float(np.quantile(sizes or [0], _USUAL[0], method="higher"))


def _absolute(now: Figures, policy: Policy) -> Iterator[Objection]:
    entries, its = now.record["fit"]["entries"], f"its {now.name} of {now.value:.5g}"
    if entries < (least := policy.min_entries):
        what = f"it was trained on {entries:,} entries, fewer than {least:,} (--min-entries)"
        yield Objection("entries", what)
    if (limit := policy.max_error) is not None and not now.value <= limit:
        yield Objection("error", f"{its} is above the limit of {limit:g} (--max-error)")
    if (limit := policy.min_score) is not None and not now.value >= limit:
        yield Objection("score", f"{its} is below the limit of {limit:g} (--min-score)")


def _worse_than_published(now: Figures, then: Record, margin: float) -> Move:
    """The two err on the same rows, which takes away some of the chance.

    With the same options it is the data that has changed, and a model of less data may be worse.
    """
    old, other = now.old[now.metric], _has_other_options(now.record, then)
    size = (_ratio(now.value, old) - 1) * (-1 if now.ranked else 1)
    less = max(0, 1 - now.record["judged_entries"] / then["fit"]["entries"])
    what = (
        f"its {now.name} is {now.value:.5g} and the published model's is {old:.5g}, with a margin "
        f"of {100 * margin:g}%"
    )
    chance = now.chance * (0.7 if now.ranked else 0.4)
    slack = 1 if other else 1 + less * (10 if now.ranked else 50)  # that share, or half of it
    return Move("margin", "margin", size, what, chance, other, slack)


def _has_other_options(record: Record, then: Record) -> bool:
    options = then.get("options", {"unknown": True})
    return any(record["options"].get(key) != options[key] for key in options.keys() - {"features"})


def _of_the_counts(now: Figures, then: Figures, changes: Changes | None) -> Iterator[Move]:
    """Where only the oldest rows have gone, a window has slid, and a busy day may have left it."""
    slid = bool(changes and changes.in_order and changes.lost < 0.05)
    firm = not slid and (changes is None or changes.unreplaced)
    for name in ("rows" if then.data else "entries", "users", "items"):
        new, old = ((one.record["fit"] | one.data)[name] for one in (now, then))
        what = f"the {name} fell from {old:,} to {new:,} {then.since}"
        yield Move(name, "max_shrink", 1 - new / old, what, old**-0.5, firm, 5 if slid else 1)


def _of_the_rows(now: Figures, recent: list[Figures], rows: Changes) -> Iterator[Move]:
    since, chance = recent[0].since, recent[0].data["rows"] ** -0.5
    what = f"{rows.lost:.0%} of the rows are gone or have other ids {since}, and not the oldest"
    yield Move(
        "lost", "max_shrink", rows.lost, what, 0, now.timed or rows.unreplaced or rows.kept < 0.3
    )
    if not rows.in_order:
        what = f"{1 - rows.kept:.0%} of the rows have given way to others {since}"
        yield Move("turnover", "max_unknown", min(1 - rows.kept, rows.added), what, slack=1.5)
    earlier = [Changes(**one.record.get("changes") or {}) for one in recent]
    leaks = [rows.leaked]
    for one, changes in zip(recent[:-1], earlier, strict=False):
        if not (leaks[-1] and changes.leaked) or was_overruled(one.record):
            break
        leaks.append(changes.leaked)
    if len(leaks) > 1:
        what = f"rows have gone on each of {len(leaks)} nights, about {sum(leaks):.0%} in all"
        yield Move("leak", "max_shrink", sum(leaks) / 2, what)
    what = f"rows that are dated in the past have come or moved {since}, {rows.inserted:.0%} as many as it had"
    yield Move("inserted", "max_shrink", rows.inserted, what, chance)
    # Known users may be busy, and with times the past is checked by itself.
    familiar = bool(rows.users) and max(rows.unknown_users, rows.unknown_items) < 0.5
    what = f"new rows have come {since}, {rows.added:.0%} as many as it had"
    yield Move(
        "growth", "max_growth", rows.added, what, chance, slack=(1 + familiar) * (1 + now.timed)
    )
    what = f"{rows.flooded:.0%} of the new rows are from new users, on items that others pass over"
    yield Move("flood", "max_unknown", rows.flooded, what)
    known = [changes for changes in earlier if changes.users]
    for side in ("users", "items") if len(known) >= _SETTLED and rows.users else ():
        share, *others = (getattr(one, f"unknown_{side}") for one in (rows, *known))
        what = f"{share:.0%} of the new rows have unknown {side}, and at most {max(others):.0%} had before"
        yield Move(f"new {side}", "max_unknown", share - max(others), what, 0.5 * rows.users**-0.5)


def _of_the_values(now: Figures, recent: list[Figures], rows: Changes) -> Iterator[Move]:
    then, values = recent[0], "the values' logarithms" if now.ranked else "the ratings"
    since = then.since
    if "spread" not in then.data:
        new, old = now.record["span"], then.record["span"]
        what = f"the range of {values} went from {old:.4g} to {new:.4g} {since}"
        yield Move("spread", "max_shift", _ratio(max(new, old), min(new, old)) - 1, what, firm=True)
        return
    # One user's values are alike, so it is users that count.
    chance, known = 0.5 * now.data["users"] ** -0.5, [one for one in recent if "spread" in one.data]
    size = _ratio(rows.altered, then.spread) * bool(rows.altered)
    what = (
        f"{values} of pairs that were there have changed, by {rows.altered:.3g} on average, {since}"
    )
    yield Move("altered", "max_shift", size, what, firm=True)
    levels, spreads = [one.data["level"] for one in known], [one.spread for one in known]
    size = _ratio(beyond := _beyond(now.data["level"], levels), then.spread) * bool(beyond)
    what = f"the mean of {values} went from {levels[0]:.4g} to {now.data['level']:.4g} {since}"
    yield Move("level", "max_shift", size, what, chance)
    size = max(_ratio(now.spread, max(spreads)), _ratio(min(spreads), now.spread)) - 1
    what = f"the standard deviation of {values} went from {then.spread:.4g} to {now.spread:.4g} {since}"
    yield Move("spread", "max_shift", size, what, chance)
    if rows.level is not None:
        size = abs(rows.level - levels[0]) / (then.spread or 1)
        what = f"the mean of {values} is {rows.level:.4g} in the new rows, and was {levels[0]:.4g}"
        yield Move("new level", "max_shift", size, what, 0.6 * rows.users**-0.5, slack=3)


def _of_the_features(now: Figures, then: Figures) -> Iterator[Move]:
    since = then.since
    for side, old in then.data.get("features", {}).items():
        new = now.data.get("features", {}).get(side, {"ids": 0, "columns": [], "cells": {}})
        table = f"the {side[:-1]} features"
        what = f"the ids in {table} fell from {old['ids']:,} to {new['ids']:,} {since}"
        yield Move(f"{side} described", "max_shrink", 1 - new["ids"] / old["ids"], what, firm=True)
        if not new["ids"]:
            continue
        lost = [name for name in old["columns"] if name not in new["columns"]]
        what = f"{table} no longer have usable values of {', '.join(map(repr, lost[:5]))}"
        yield Move(
            f"{side} columns",
            "max_shrink",
            len(lost) / max(len(old["columns"]), 1),
            what,
            firm=True,
        )
        limit = min(max(old["cells"]), max(new["cells"]))
        pairs = [
            (marks, new["cells"].get(key)) for key, marks in old["cells"].items() if key <= limit
        ]
        same = [
            a == b
            for marks, others in pairs
            for a, b in zip(marks, others or "-" * len(marks), strict=False)
        ]
        what = f"{1 - np.mean(same or [1]):.0%} of the cells of {table} are others {since}"
        yield Move(
            f"{side} cells", "max_mismatch", float(1 - np.mean(same or [1])), what, slack=1.5
        )


def _of_the_model(
    now: Figures, recent: list[Figures], changes: Changes | None, policy: Policy
) -> Iterator[Move]:
    """Scores on what came next swing widely, so they are compared only once several are known."""
    then, alike = recent[0], [one for one in recent if one.test == now.test]
    if len(alike) >= (_SETTLED if now.timed else 1):
        values, gains = [one.value for one in alike], [one.gain for one in alike]
        nearest = min(max(now.value, min(values)), max(values))
        size = abs(_ratio(now.value, nearest) - 1)
        chance = math.hypot(now.chance, alike[0].chance)
        what = f"the held-out {now.name} went from {nearest:.4g} to {now.value:.4g}"
        what += f", beyond that of the last {len(alike)} versions" * (len(alike) > 1)
        # What the margin grants is not taken back here.
        granted, better = float(policy.margin or 0), (now.value > nearest) == now.ranked
        if better and not _has_other_options(now.record, then.record):
            more = max(0, now.record["fit"]["entries"] / then.record["fit"]["entries"] - 1)
            yield Move(
                "better", "max_decay", size, what, chance, slack=3 + 3 * now.timed + 5 * more
            )
        elif size > granted and not better:
            yield Move("worse", "max_decay", size, what, chance, slack=1 + now.timed)
        if (least := min(gains)) > 0 and least - now.gain > granted:
            # A model and its baseline err on the same entries, the more so the smaller the gain.
            paired = 1 - least if now.ranked else min(2 * math.sqrt(least), 1 - least)
            baseline = "the most popular items" if now.ranked else "biases alone"
            what = f"the gain over {baseline} went from {least:.1%} to {now.gain:.1%}"
            yield Move(
                "gain", "max_gain_loss", min(1 - now.gain / least, 2), what, paired * chance / least
            )
    if now.old and not now.timed and now.record["compared_with"] == then.record["run_id"]:
        yield from _of_the_ids(now, then, changes)


def _of_the_ids(now: Figures, then: Figures, changes: Changes | None) -> Iterator[Move]:
    """Where the rows' dates cannot vouch for the ids, the published model must still suit them."""
    # An export of the same size with few of the same pairs has been renumbered.
    firm = not changes or (changes.kept < 0.3 and 2 / 3 < changes.kept + changes.added < 3 / 2)
    slack = 4 if changes and changes.in_order else 1
    new, old = (1 - one["unknown"] / one["count"] for one in (now.old, then.new))
    growth = max(1, now.record["fit"]["entries"] / then.record["fit"]["entries"])
    what = (
        f"the share of pairs whose ids the published model knows went from {old:.0%} to {new:.0%}"
    )
    chance = 0.5 * math.sqrt(1 / now.old["count"] + 1 / then.new["count"])
    yield Move("unknown", "max_unknown", 1 - _ratio(new * growth, old), what, chance, firm, slack)
    known, chance = min(1, _ratio(new, old)), math.hypot(now.chance, then.chance)
    if now.ranked:  # lists for the wrong users still hold popular items
        new, old = (one[now.metric] - one[f"popular_{now.metric}"] for one in (now.old, then.new))
        chance *= then.value
    else:  # the share of the ratings' variance that it explains
        new = 1 - _ratio(now.old["rmse"], now.spread) ** 2
        old = 1 - _ratio(then.new["rmse"], then.spread or now.spread) ** 2
        chance *= 2 * (1 - old)
    if (expected := old * known) > 0 and now.test == then.test:
        what = (
            f"the ids or the values no longer mean the same: the published model's own {now.name} "
            f"went from {then.value:.4g} to {now.old[now.metric]:.4g}"
        )
        yield Move(
            "skill", "max_mismatch", 1 - new / expected, what, chance / expected, firm, slack
        )


def _beyond(value: float, others: list[float]) -> float:
    return max(min(others) - value, value - max(others), 0)


def _allowed_by(setting: str, size: float) -> str:
    size = min(size, _MOST)
    step = 10.0 ** (math.floor(math.log10(abs(size) or 1e-3)) - 1)
    return f"({flag(setting)} {(math.floor(size / step + 1e-6) + 1) * step:.10g} allows that)"


def _ratio(one: float, other: float) -> float:
    return min(one / other, _MOST) if other else _MOST if one else 1.0
