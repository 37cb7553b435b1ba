"""One retraining run: fit, judge, and publish or reject."""

import contextlib
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from sparkfastals.core.entries import Data, SparkEntries
from sparkfastals.core.locations import redact
from sparkfastals.core.pairs import of_pairs
from sparkfastals.engines.summary import refuse_empty
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.model.data import ModelData, summary
from sparkfastals.model.pointer import Pointer, Version
from sparkfastals.ops.retraining import verdict
from sparkfastals.ops.retraining.attempts import Attempt
from sparkfastals.ops.retraining.changes import PairSample, Tonight
from sparkfastals.ops.retraining.gate import Objection
from sparkfastals.ops.retraining.journal import (
    FAILED,
    PUBLISHED,
    REJECTED,
    Record,
    digest_of,
    new_record,
    stamp,
)
from sparkfastals.ops.retraining.policy import Policy
from sparkfastals.ops.retraining.store import Store
from sparkfastals.ops.retraining.survey import survey
from sparkfastals.ops.retraining.training import Fitted, TrainingJob
from sparkfastals.ops.retraining.withdrawal import brought_back, pack

Published = tuple[Version, ModelData]


@dataclass(frozen=True)
class RunVerdict:
    record: Record
    repeated: bool = False  # the verdict of another attempt at this run
    folder: str | None = None  # of the version that this attempt published


class Retraining:
    def __init__(
        self, store: Store, run_id: str, job: TrainingJob, policy: Policy, force: bool = False
    ) -> None:
        self._store, self._id, self._job, self._force = store, run_id, job, force
        self._policy = policy.for_kind(job.kind)
        self._digest: str | None = None
        self.failure: Record | None = None

    @property
    def _settings(self) -> dict[str, Any]:
        return _as_stored({"options": self._job.settings(), "policy": asdict(self._policy)})

    def execute(self, reader: Callable[[], contextlib.AbstractContextManager[Data]]) -> RunVerdict:
        """`reader` opens the input, and Spark with it. A run that has published needs neither."""
        earlier = self._store.read_run(self._id)
        if earlier and earlier["status"] == PUBLISHED:
            self._store.note(earlier)
            return RunVerdict(earlier, repeated=True)
        try:
            return self._attempt(reader, earlier)
        except Exception as error:
            with contextlib.suppress(OSError, InputError):  # never hide the error itself
                if outcome := self._despite(error, earlier):
                    return outcome
            raise

    def _despite(self, error: Exception, earlier: Record | None) -> RunVerdict | None:
        """A verdict that stands although this attempt failed. Else the failure is recorded."""
        # Only our own messages are known to be free of secrets.
        reason = redact(str(error)) if isinstance(error, InputError) else type(error).__name__
        latest = self._store.read_run(self._id)
        if latest and (latest["status"] == PUBLISHED or self._would_repeat(latest)):
            return RunVerdict(latest, repeated=True)
        unread = self._digest is None and isinstance(error, InputError) and not self._force
        if unread and earlier and earlier["status"] == REJECTED:
            warnings.warn(f"The earlier verdict stands. {reason}", DataWarning, stacklevel=2)
            return RunVerdict(earlier, repeated=True)
        self.failure = new_record(self._id, FAILED, reason) | self._settings
        self._store.journal.write(self.failure)
        return None

    def _would_repeat(self, record: Record) -> bool:
        same = all(record.get(key) == value for key, value in self._settings.items())
        rejected = record["status"] == REJECTED and not self._force
        return rejected and same and digest_of(record) == self._digest

    def _attempt(self, reader: Callable[[], Any], earlier: Record | None) -> RunVerdict:
        store, policy = self._store, self._policy
        store.check_writable()
        self._first = store.pointer()
        self._began, self._clock = stamp(), time.perf_counter()
        with reader() as data:
            job = self._job = self._job.with_features_read(data)
            self._data, self._survey = data, survey(data, job.kind.reads_events)
            self._digest = self._survey.facts()["digest"]
            if earlier and self._would_repeat(earlier):
                return RunVerdict(earlier, repeated=True)
            if not self._survey.moments.count:
                raise refuse_empty(data.description)
            start = self._comparable(self._published()) if policy.warm_start else None
            timed = self._survey.timed
            self._start = start[0] if start else None
            work = (
                self._digest,
                self._settings["options"],
                policy.holdout,
                start and start[0].run_id,
            )
            attempt = Attempt(job.checkpoint, self._id, work) if job.checkpoint else None
            with job.fitted(
                data if timed else of_pairs(data, policy.holdout, inside=False),
                start[1] if start else None,
                attempt.begin() if attempt else None,
                judged=not timed,
            ) as fitted:
                outcome = self._decide(fitted)
        if attempt:
            attempt.end(outcome.record["status"] == PUBLISHED)
        return outcome

    def _published(self) -> Published | None:
        return self._store.published(parted=isinstance(self._data, SparkEntries))

    def _comparable(self, published: Published | None) -> Published | None:
        """Of the same kind, and not trained on the pairs that this run holds out."""
        same_kind = published and published[1].kind.reads_events == self._job.kind.reads_events
        return published if same_kind and (self._survey.timed or published[0].unseen) else None  # type: ignore[index]

    @property
    def _unseen(self) -> float:
        """A warm start inherits whatever its ancestors were trained on."""
        own = 0.0 if self._survey.timed else self._policy.holdout
        return min(own, self._start.unseen if self._start else 1)

    def _decide(self, fitted: Fitted) -> RunVerdict:
        store, folder = self._store, None
        with contextlib.ExitStack() as stack:
            while True:  # again only if another run publishes, or rolls back, in the meantime
                pointer, rival = store.pointer(), self._published()
                if (twin := store.read_run(self._id)) and twin["status"] == PUBLISHED:
                    return RunVerdict(twin, repeated=True)
                try:
                    record, pairs, released = self._judge(fitted, pointer, rival)
                except Exception:
                    if store.pointer() == pointer:
                        raise
                    continue  # the rival's parts may have been pruned while they were read
                if record["status"] == REJECTED:
                    store.journal.write(record)
                    return RunVerdict(record)
                if folder is None:
                    folder = store.stage(fitted.model)
                    stack.enter_context(store.unless_published(folder))
                samples = pack(self._survey.sample), pairs.packed()
                replaced = record["compared_with"]
                version = Version(self._id, folder, self._unseen, replaced, record, *samples)
                if store.pointer() == pointer:
                    store.publish(version, pointer, self._policy.keep, released)
                    store.note(record)
                    return RunVerdict(record, folder=folder)

    def _judge(
        self, fitted: Fitted, pointer: Pointer | None, rival: Published | None
    ) -> tuple[Record, PairSample, list[str]]:
        """The record, a sample for its version, and the withdrawn runs that it brings back."""
        store, record = self._store, self._measured(fitted, rival)
        policies = self._policy, Policy().for_kind(self._job.kind)
        found = verdict.compare(store, record, tonight := Tonight(self._survey), rival, policies)
        returning = {
            withdrawal.run_id: Objection("withdrawn", text)
            for withdrawal in (pointer.withdrawn if pointer else ())
            if (text := brought_back(withdrawal, record, self._survey.sample))
        }
        objections = [*returning.values(), *found.objections]
        if overtaken := bool(rival and self._is_overtaken_by(rival[0])):
            newer = f"the run {record['compared_with']} read its input later, and has published"
            objections.insert(0, Objection("overtaken", f"{newer} meanwhile"))
        refusals = store.journal.refusals(rival and rival[0].record) if objections else []
        refusals = [earlier for earlier in refusals if earlier["run_id"] != self._id]
        followed = bool(objections) and verdict.gives_way(objections, record, refusals)
        refused = bool(objections) and (overtaken or not (followed or self._force))
        texts = [objection.text for objection in objections]
        record |= found.facts | {
            "status": REJECTED if refused else PUBLISHED,
            "reason": "; ".join(texts) if refused else None,
            "objections": texts,
            "doubts": [objection.name for objection in objections if not objection.firm],
            "needs_force": refused and any(objection.firm for objection in objections),
            "forced": bool(objections) and not (refused or followed),
            "followed": followed,
            "refusals_in_a_row": (len(refusals) + 1) * refused,
            "published_age_hours": rival and verdict.age_in_hours(rival[0]) if refused else 0.0,
        }
        # The rows that a forced change brought need not be young, so their dates begin again.
        return record, tonight.pairs if record["forced"] else found.pairs, list(returning)

    def _is_overtaken_by(self, rival: Version) -> bool:
        """Clocks decide only between runs that overlap, so a wrong one blocks no later run."""
        is_new = not (self._first and self._first.find(rival.run_id))
        later = rival.record.get("began", rival.record["time"]) > self._began
        return is_new and later and digest_of(rival.record) != self._digest

    def _measured(self, fitted: Fitted, rival: Published | None) -> Record:
        data, policy, other = self._data, self._policy, self._comparable(rival)
        model, old = fitted.model, other[1] if other else None
        if self._survey.timed:
            measures = self._job.on_what_came_next(model, old, data, self._survey.timeline, policy)
        else:
            share = min(self._unseen, other[0].unseen if other else 1)
            measures = self._job.on_held_out(fitted, old, data, share, policy)
        shape = {"users": fitted.shape[0], "items": fitted.shape[1]}
        return new_record(self._id, PUBLISHED) | {
            "began": self._began,
            "seconds": time.perf_counter() - self._clock,
            "input": redact(data.description),
            "data": self._survey.facts() | shape | self._job.feature_facts(),
            "span": model.training.high - model.training.low,
            "warm_start": self._start.run_id if self._start else None,
            "compared_with": rival[0].run_id if rival else None,
            "metric": policy.metric,
            "margin": policy.margin,
            **measures,
            "fit": summary(fitted.model),
            **self._settings,
        }


def _as_stored(value: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(value), parse_constant=str)  # an end of `clip` may be infinite
