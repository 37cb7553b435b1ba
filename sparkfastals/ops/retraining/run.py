"""One retraining run: fit, compare with the published model, and publish or reject."""

import contextlib
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sparkfastals._version import __version__
from sparkfastals.core.locations import redact
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData, summary
from sparkfastals.model.pointer import Version
from sparkfastals.ops.retraining import holdout
from sparkfastals.ops.retraining.holdout import Data
from sparkfastals.ops.retraining.policy import Policy
from sparkfastals.ops.retraining.store import Store, now
from sparkfastals.scoring.errors import evaluate
from sparkfastals.scoring.spark.shipping import Staging

RECORD_FORMAT = 1
PUBLISHED, REJECTED, FAILED = "published", "rejected", "failed"

Record = dict[str, Any]
Fit = Callable[[Data, ModelData | None], ModelData]  # from training entries and a warm start


@dataclass(frozen=True)
class _Candidate:
    model: ModelData
    unseen: float
    warm_start: str | None
    began: float


def new_run_id() -> str:
    return f"{now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"


def finished(store: Store, run_id: str) -> Record | None:
    """The record of this run if an earlier attempt reached a verdict."""
    record = store.read_run(run_id)
    if record is None or record.get("status") not in (PUBLISHED, REJECTED):
        return None
    store.write_run(record)
    return record


def record_failure(store: Store, run_id: str, error: Exception) -> None:
    with contextlib.suppress(OSError, InputError):  # never hide the error itself
        if finished(store, run_id) is None:
            # Only our own messages are known to be free of secrets.
            reason = redact(str(error)) if isinstance(error, InputError) else type(error).__name__
            store.write_run(_record(run_id, FAILED, reason))


def retrain(
    store: Store, run_id: str, data: Data, fit: Fit, policy: Policy, staging: Staging = None
) -> Record:
    began = time.perf_counter()
    start = store.published() if policy.warm_start else None
    # A warm start inherits whatever its ancestors were trained on.
    unseen = min(policy.holdout, start[0].unseen) if start else policy.holdout
    model = fit(holdout.training(data, policy.holdout), start[1] if start else None)
    candidate = _Candidate(model, unseen, start[0].run_id if start else None, began)
    folder = None
    while True:  # again only if another run publishes in the meantime
        rival = store.published()
        if rival and (twin := finished(store, run_id)):
            record = twin
            break
        record = _judge(run_id, candidate, rival, data, policy, staging)
        if record["status"] == REJECTED:
            break
        folder = folder or store.stage(model)
        pointer = store.pointer()
        if (pointer and pointer.current) == (rival and rival[0]):
            version = Version(run_id, folder, unseen, record["compared_with"], record)
            store.publish(version, pointer, policy.keep)
            folder = None
            break
    if folder:
        store.discard(folder)
    store.write_run(record)
    return record


def _judge(
    run_id: str,
    candidate: _Candidate,
    rival: tuple[Version, ModelData] | None,
    data: Data,
    policy: Policy,
    staging: Staging,
) -> Record:
    share = min(candidate.unseen, rival[0].unseen) if rival else candidate.unseen
    held_out = holdout.held_out(data, share)
    new = evaluate(candidate.model, held_out, staging)
    old = evaluate(rival[1], held_out, staging) if rival else None
    if old and old["count"] != new["count"]:
        raise InputError(f"{data.description} changed during the run. Retrain on a fixed copy.")
    objection = policy.objection(new, old, candidate.model.training.entries)
    return _record(run_id, REJECTED if objection else PUBLISHED, objection) | {
        "seconds": time.perf_counter() - candidate.began,
        "input": redact(data.description),
        "warm_start": candidate.warm_start,
        "compared_with": rival[0].run_id if rival else None,
        "holdout": share,
        "metric": policy.metric,
        "margin": policy.margin,
        "new": new,
        "old": old,
        "fit": summary(candidate.model),
    }


def _record(run_id: str, status: str, reason: str | None) -> Record:
    return {
        "format_version": RECORD_FORMAT,
        "written_by": __version__,
        "run_id": run_id,
        "status": status,
        "reason": reason,
        "time": now().isoformat(timespec="seconds"),
    }
