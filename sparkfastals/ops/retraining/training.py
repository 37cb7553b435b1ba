"""A run's fit, and the measures of a model on the held-out entries."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkfastals.api import features, fitting
from sparkfastals.api.evaluating import judge_lists
from sparkfastals.api.observing import observe, read_entries
from sparkfastals.core.entries import Data
from sparkfastals.core.kinds import Kind, kind_of
from sparkfastals.core.locations import Location
from sparkfastals.core.pairs import of_users
from sparkfastals.io.options import ReadOptions
from sparkfastals.model.data import ModelData
from sparkfastals.ops.retraining import holdout
from sparkfastals.ops.retraining.policy import SCORES, Policy
from sparkfastals.options import EngineOptions, FitOptions
from sparkfastals.scoring.errors import evaluate
from sparkfastals.tuning.checkpoint import retained

_log = logging.getLogger(__name__)
_BASELINE_ITERATIONS = 5
_LISTED_USERS = 50_000  # about as many have their lists judged, at most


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

    @property
    def kind(self) -> Kind:
        return kind_of(self.options)

    def read(self, source: Any, session: Any) -> Data:
        return read_entries(source, self.reading, session, self.kind.reads_events)

    def with_features_read(self) -> "TrainingJob":
        both = features.read_features(self.options, self.user_features, self.item_features)
        mark = features.signature(both)
        return replace(self, user_features=both[0], item_features=both[1], _signature=mark)

    def settings(self) -> dict[str, Any]:
        """All but the entries that decides the model."""
        more = {"duplicates": self.reading.duplicates, "features": self._signature}
        return vars(self.options) | more

    @contextlib.contextmanager
    def fitted(
        self, entries: Data, start: ModelData | None, checkpoint: Location | None, spread: float
    ) -> Iterator[Fitted]:
        """On Spark the models may last only as long as this block."""
        with (
            retained(checkpoint) as kept,
            observe(entries, self.reading, self.engine, events=self.kind.reads_events) as data,
        ):
            _log.info("Training on %s", data)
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
            if self.kind.predicts_ratings:
                biases = fitting.fit_distributed(
                    data,
                    rank=1,
                    lam=1e12 * (spread or 1),  # which leaves no factor
                    max_iter=_BASELINE_ITERATIONS,
                    tol=0,
                    clip=self.options.clip,
                    dtype=np.dtype(self.options.dtype),
                    progress=False,
                )
            yield Fitted(model, biases, data.shape)

    def measures(
        self, fitted: Fitted, rival: ModelData | None, data: Data, share: float, policy: Policy
    ) -> dict[str, Any]:
        """`new`, `old` and `baseline` of a run's record."""
        held_out, staging = holdout.held_out(data, share), self.engine.staging
        models = {"new": fitted.model, "old": rival, "baseline": fitted.biases}
        found: dict[str, Any] = {
            name: model and evaluate(model, held_out, staging) for name, model in models.items()
        }
        if self.kind.predicts_ratings:
            return found
        seen = holdout.training(data, share)
        if (users := fitted.shape[0]) > _LISTED_USERS:
            held_out, seen = (of_users(d, _LISTED_USERS / users) for d in (held_out, seen))
        for name, model in models.items():
            if model is not None:
                counts = {key: found[name][key] for key in ("count", "unknown")}
                found[name] = counts | judge_lists(model, held_out, policy.top, seen, staging)
        return found | {"baseline": {name: found["new"][f"popular_{name}"] for name in SCORES}}
