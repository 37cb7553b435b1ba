"""What earlier releases stored, brought to the current format. No other code knows an old one.

Each function takes plain data, as a file or a pickle holds it, and returns plain data. A new format
gets a new version, a step here, and an example in `tests/stored/`.

A pickle also names the module of each class in it. So these must go on giving their classes:

- `api.model`: Model
- `api.imputing` and `imputing`: Imputation
- `model.data`: Side and Training
- `model.feature_map`: FeatureMap
- `model.model`: Model, Side and Training
- `model.side`: Side
- `options`: FitOptions
- `scoring.neighbours`: Neighbours
- `sklearn`: SoftImputer
"""

import copy
from typing import Any

MODEL_FORMAT = 5
CHECKPOINT_FORMAT = 4

Record = dict[str, Any]


def model(record: Record) -> Record:
    """A manifest, or the state of a pickled model.

    The result has "encodings": the columns of each side's features, if release 0.2 kept them in
    the notes for want of a feature map.
    """
    if record.get("format_version", 0) >= MODEL_FORMAT:
        return record | {"encodings": {}}
    training = copy.deepcopy(record["training"])
    notes, encodings = training["notes"], {}
    kind = _kind(record["options"], notes)
    if kind == "ratings" and training["damping"] is not None:  # 0.1 had one for both sides
        notes.setdefault("damping of users", training["damping"])
        notes.setdefault("damping of items", training["damping"])
    for side, prior in notes.get("newcomers", {}).items():
        if columns := prior.pop("encoding", None):
            encodings[side] = list(map(_feature_column, columns))
    return record | {"kind": kind, "training": training, "encodings": encodings}


def pickled_model(state: Record) -> Record:
    """Up to 0.3, the options and the training record were pickled as objects."""
    if "format_version" in state:
        return state
    return state | {name: vars(state[name]) for name in ("options", "training")}


def _kind(options: Record, notes: Record) -> str:
    if "blend" in notes:
        return "trending events" if notes["blend"]["half_life"] else "popular events"
    if "means_removed" in notes:
        return "svd"
    if options.get("implicit"):
        return "events"
    return "bayes" if options["method"] == "bayes" else "ratings"


def _feature_column(column: Record) -> Record:
    """In 0.2 every feature went straight into the fit, and dates had a format."""
    return column | {"direct": True, "day_first": column.get("form", "").startswith("%d")}


def checkpoint(header: Record, fit: Record) -> Record:
    """The header of a checkpoint's slot. `fit` describes the fit that would resume from it.

    The result has a "doubt" if the two may differ in a way that cannot be seen.
    """
    if header["format_version"] >= CHECKPOINT_FORMAT:
        return header
    header = copy.deepcopy(header)
    header["parts"] = [header["parts"]] if header.get("parts") else []  # of one side at most
    if header["format_version"] == 3:
        return header
    facts, written = header["facts"], header["fit"]
    if "points" in facts:  # each point of a search for α came after its place on the grid
        facts["points"] = [one[1] if isinstance(one, list) else one for one in facts["points"]]
    if written.get("warm start") and fit["warm start"]:  # its checksum was of either side
        written["warm start"] = fit["warm start"]
    features = written.get("features") or ""
    if features.startswith("2:"):
        written["features"] = features[2:]
    elif features and fit["features"] not in (None, features):
        written["features"] = fit["features"]
        header["doubt"] = "is from release 0.2, so its features cannot be compared with these"
    return header


def store_pointer(document: Record) -> Record:
    """A store's `current.json`. Format 2 added what rollbacks hold, and 4 the last one's record."""
    for version in document["versions"]:
        version["record"] = run_record(version["record"])
    return {"pinned": None, "withdrawn": [], "rollback": None} | document


def run_record(record: Record) -> Record:
    """The record of a run in a store. Format 1 knew nothing of the run's input or options."""
    if "fit" not in record or record["format_version"] >= 4:
        return record
    fit, time = record["fit"], record["time"]
    data = {"rows": fit["entries"], "users": fit["users"], "items": fit["items"]}
    later = {"began": time, "data_since": time, "options": {}, "needs_force": True, "doubts": []}
    return later | record | {"data": data | record.get("data", {})}


def is_first_attempt_folder(names: list[str]) -> bool:
    """Whether a run's checkpoint lies in the run's own folder, as 0.1.0 kept it."""
    return any(name.endswith(".checkpoint.npz") for name in names)
