"""A run's fit, and its measures: on held-out pairs or, with times, on the rows that came next."""

import contextlib
import hashlib
import logging
import math
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.api import fitting
from sparkfastals.api.diagnosing import for_biases_alone
from sparkfastals.api.evaluating import NothingLiked, judge_lists
from sparkfastals.api.features import Learned, learn_features
from sparkfastals.api.observing import observe
from sparkfastals.core.entries import Data, Entries, between, is_empty
from sparkfastals.core.ids import spell
from sparkfastals.core.kinds import Kind, check_features, kind_of
from sparkfastals.core.locations import Location
from sparkfastals.core.pairs import of_pairs, of_users
from sparkfastals.core.roles import IDS
from sparkfastals.core.times import Timeline, spell_time
from sparkfastals.engines.sorting import weighty
from sparkfastals.engines.spark.collecting import placed
from sparkfastals.errors import InputError
from sparkfastals.io.features.table import hashes
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_entries
from sparkfastals.model.data import ModelData, feature_map, known_until
from sparkfastals.ops.retraining.policy import SCORES, Policy
from sparkfastals.options import EngineOptions, FitOptions
from sparkfastals.scoring.errors import evaluate
from sparkfastals.training.checkpoint import retained

_log = logging.getLogger(__name__)
_BASELINE_ITERATIONS = 5
_LISTED_USERS = 50_000  # about as many have their lists judged, at most
_FEWEST_NEW_ROWS = 30  # on which to judge
_MOST_JUDGED = 0.25  # of the rows: the rest are needed to learn from
_DESCRIBED = 64, 24  # the ids and the columns of a table of features whose cells are remembered


@dataclass(frozen=True)
class Fitted:
    model: ModelData
    biases: ModelData | None  # the baseline of a fit to ratings
    shape: tuple[int, int]  # of the entries; a model may also know ids by their features alone


@dataclass(frozen=True)
class TrainingJob:
    """How to fit."""

    options: FitOptions
    reading: ReadOptions = field(default_factory=ReadOptions)
    engine: EngineOptions = field(default_factory=EngineOptions)
    checkpoint: str | None = None
    progress: bool | None = None
    user_features: Any = None
    item_features: Any = None
    _signature: str | None = None  # of those two, once they are read
    _doing: str = "Training on"

    @property
    def kind(self) -> Kind:
        return kind_of(self.options)

    def read(self, source: Any, session: Any) -> Data:
        """Where all of the run will work on them, and without the rows of weight 0."""
        data = read_entries(source, self.reading, session, events=self.kind.reads_events)
        tables = self.user_features, self.item_features
        data = placed(data, self.engine.collect, self.reading.duplicates, self.options, tables)
        if isinstance(data, Entries):
            return replace(data, table=weighty(data.table))
        if "weight" not in data.frame.columns:
            return data
        return replace(data, frame=data.frame.where("NOT weight <=> 0"))

    def with_features_read(self, data: Data) -> "TrainingJob":
        tables = self.user_features, self.item_features
        check_features(self.options, *tables)
        users, items = both = [
            None if given is None else learn_features(given, role, data, self.options, self.reading)
            for given, role in zip(tables, IDS, strict=True)
        ]
        marks = " ".join(one.table.digest() if one else "" for one in both)
        mark = hashlib.sha256(marks.encode()).hexdigest() if any(both) else None
        return replace(self, user_features=users, item_features=items, _signature=mark)

    def settings(self) -> dict[str, Any]:
        """All but the entries that decides the model."""
        more = {"duplicates": self.reading.duplicates, "features": self._signature}
        return vars(self.options) | more

    def feature_facts(self) -> dict[str, Any]:
        tables = {"users": self.user_features, "items": self.item_features}
        found = {side: _facts_of(given) for side, given in tables.items() if given is not None}
        return {"features": found} if found else {}

    @contextlib.contextmanager
    def fitted(
        self,
        entries: Data,
        start: ModelData | None,
        checkpoint: Location | None = None,
        judged: bool = True,
    ) -> Iterator[Fitted]:
        """On Spark the models may last only as long as this block."""
        engine = replace(self.engine, collect="never")  # `read` has decided that
        with (
            retained(checkpoint) as kept,
            observe(entries, self.reading, engine, events=self.kind.reads_events) as data,
        ):
            _log.info("%s %s", self._doing, data)
            model = fitting.fit_distributed(
                data,
                warm_start=start,
                checkpoint=kept,
                progress=self.progress,
                user_features=self.user_features,
                item_features=self.item_features,
                **vars(self.options),
            )
            biases = None
            if judged and self.kind.predicts_ratings:
                biases = fitting.fit_distributed(
                    data,
                    **for_biases_alone(model),
                    max_iter=_BASELINE_ITERATIONS,
                    tol=0,
                    clip=self.options.clip,
                )
            yield Fitted(model, biases, data.shape)

    def on_held_out(
        self, fitted: Fitted, rival: ModelData | None, data: Data, share: float, policy: Policy
    ) -> dict[str, Any]:
        """The measures in a run's record, on this share of the pairs, which neither model knows."""
        test = of_pairs(data, share, inside=True)
        if is_empty(test):
            raise InputError(
                f"No entry of {data.description} is among the {100 * share:g}% that are held out, "
                "so a model cannot be judged. Retrain on more entries, or raise --holdout."
            )
        seen = of_pairs(data, share, inside=False)
        return self._measures(fitted, rival, seen, test, policy) | {"holdout": share}

    def on_what_came_next(
        self,
        model: ModelData,
        rival: ModelData | None,
        data: Data,
        timeline: Timeline,
        policy: Policy,
    ) -> dict[str, Any]:
        """The measures of a stand-in for `model`, which is fitted without the rows it is judged on.

        Those are the rows since the rival was fitted. Without enough of those they are the latest,
        which the rival has seen. It then has a stand-in too, if its options are others.
        """

        def after(cut: float, old: ModelData | None) -> dict[str, Any]:
            past, test = between(data, until=cut), between(data, cut, timeline.end)
            with self._stand_in(model, past, old if policy.warm_start else None) as fitted:
                found = self._measures(fitted, old, past, test, policy)
            return found | {"holdout": 0.0, "judged_after": spell_time(cut)}

        end = rival and known_until(rival)
        later = timeline.counts[timeline.latest > (end or math.inf)].sum() - timeline.strays
        if end and later >= _FEWEST_NEW_ROWS:
            with contextlib.suppress(NothingLiked):
                return after(max(end, timeline.before_last(_MOST_JUDGED)), rival)
        cut = timeline.before_last(policy.holdout)
        if cut >= timeline.end:
            raise InputError(
                f"All the rows of {data.description} have the same time, so no model can be judged "
                "on what came next. Check time_col (--time-col), or leave it out."
            )
        if rival is None or rival.options == model.options:
            return after(cut, None)
        with self._stand_in(rival, between(data, until=cut), None) as old:
            return after(cut, old.model)

    @contextlib.contextmanager
    def _stand_in(self, model: ModelData, past: Data, start: ModelData | None) -> Iterator[Fitted]:
        """A fit with the settings that were chosen for `model`. It has no warnings of its own."""
        options, chosen = model.options, model.training.notes
        if options.lam == "auto" and model.kind.minimises and options.delta is None:
            options = replace(options, lam=model.lam)
        if model.kind.reads_events:
            trend = chosen.blend.weight if chosen.blend else options.trend
            options = replace(options, alpha=chosen["alpha"], trend=trend)
        job = replace(
            self,
            options=options,
            user_features=feature_map(model, "users") and self.user_features,
            item_features=feature_map(model, "items") and self.item_features,
            _doing="To judge it, training without the latest rows of",
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with job.fitted(past, start) as fitted:
                yield fitted

    def _measures(
        self, fitted: Fitted, rival: ModelData | None, seen: Data, test: Data, policy: Policy
    ) -> dict[str, Any]:
        models = {"new": fitted.model, "old": rival, "baseline": fitted.biases}
        found: dict[str, Any] = {
            name: model and evaluate(model, test, self.engine.staging)
            for name, model in models.items()
        }
        if found["old"] and found["old"]["count"] != found["new"]["count"]:
            raise InputError(f"{test.description} changed during the run. Retrain on a fixed copy.")
        found["judged_entries"] = fitted.model.training.entries
        if self.kind.predicts_ratings:
            return found
        users = min(fitted.shape[0], found["new"]["count"])
        if users > _LISTED_USERS:
            test, seen = (of_users(part, _LISTED_USERS / users) for part in (test, seen))
        for name, model in models.items():
            if model is not None:
                counts = {key: found[name][key] for key in ("count", "unknown")}
                found[name] = counts | judge_lists(
                    model, test, policy.top, seen, self.engine.staging
                )
        return found | {"baseline": {name: found["new"][f"popular_{name}"] for name in SCORES}}


def _facts_of(given: Learned) -> dict[str, Any]:
    """Its size, its usable columns, and a letter for each of some cells, under their id's hash."""
    ids, columns = _DESCRIBED
    table = given.table.sample(4 * ids / given.table.ids)
    keys = hashes(table.column(0))

    def letter(values: pa.ChunkedArray) -> str:
        """Of all that an id has in a column, in whatever order its rows come."""
        text = "|".join(sorted(set(map(spell, values.to_pylist()))))
        return chr(97 + zlib.crc32(text.encode()) % 26)

    cells = [
        [f"{key:016x}", "".join(map(letter, table.filter(keys == key).columns[1:][:columns]))]
        for key in np.unique(keys)[:ids]
    ]
    names = [column["name"] for column in given.found.columns]
    return {"ids": given.table.ids, "columns": names, "cells": cells}
