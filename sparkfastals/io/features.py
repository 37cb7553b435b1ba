"""A table of side information as numbers, by an encoding that is learned once and kept as JSON.

A number or a date becomes its normal score, so that neither its unit nor an outlier matters. Text
is split at | ; and , and each word that repeats becomes a column of 0 or 1, less its share. So zero
is the average everywhere, and a gap, or an id that the table lacks, is given that.
"""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.memory import refuse_beyond_memory
from sparkfastals.errors import InputError

Array = np.ndarray
Column = dict[str, Any]  # its "name" and "kind"; "knots" with their "scores"; "words" and "shares"
MOST_FEATURES = 500
_KNOTS = (np.arange(32) + 0.5) / 32
_FEWEST = 3  # rows that must share a word
_CODES = 25  # a column with at most this many whole numbers may hold codes, so it is words too
_DATES = "%Y-%m-%d", "%d-%b-%Y", "%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y"


def learn(table: pa.Table, what: str) -> tuple[list[Column], str]:
    """The encoding of all columns but the first, and a line that says what it uses."""
    columns, left_out = [], []
    for name, values in zip(table.column_names[1:], table.columns[1:], strict=True):
        column = {"name": name} | _learn_column(values.combine_chunks())
        if width(column):
            columns.append(column)
        else:
            left_out.append(f"{name} ({column['kind']})")
    if not columns:
        raise InputError(
            f"The {what} have no usable column beside the id: {', '.join(left_out) or 'none'}. "
            "Give numbers, dates, or categories that several rows share."
        )
    if (total := sum(map(width, columns))) > MOST_FEATURES:
        widest = max(columns, key=width)
        raise InputError(
            f"The {what} make {total:,} features, and the limit is {MOST_FEATURES}. The column "
            f"{widest['name']} makes the most, {width(widest):,}. Drop some, or merge rare words."
        )
    kinds: dict[str, list[str]] = {}
    for column in columns:
        kinds.setdefault(column["kind"], []).append(column["name"])
    used = "; ".join(f"{', '.join(names)} as {kind}" for kind, names in kinds.items())
    line = f"Using {total} {what} from {used}."
    return columns, line + f" Left out {', '.join(left_out)}." * bool(left_out)


def width(column: Column) -> int:
    return ("knots" in column) + len(column.get("words", ()))


def _learn_column(values: pa.Array) -> Column:
    filled = len(values) - values.null_count
    if len(distinct := values.drop_null().unique()) < 2 and not (filled and values.null_count):
        return {"kind": "constant"}
    if _is_number(values) and len(distinct) > 1:
        numbers = _numbers(values, None)
        whole = 2 < len(distinct) <= min(_CODES, filled / 10) and not (numbers % 1 > 0).any()
        return {"kind": "numbers"} | _scores(numbers) | (_words(values) if whole else {})
    for form in _DATES:
        if np.isfinite(days := _numbers(values, form)).sum() >= 0.9 * filled:
            return {"kind": "dates", "form": form} | _scores(days)
    rows, words = _split(values)
    column = _words(values)
    covered = np.unique(
        rows[pc.is_in(words, pa.array(column["words"], words.type)).to_numpy(False)]
    )
    if len(words.unique()) > max(len(words) / 2, 1) or len(covered) < filled / 2:
        return {"kind": "unique text"}
    return {"kind": "lists" if len(words) > filled else "categories"} | column


def _is_number(values: pa.Array) -> bool:
    return pa.types.is_integer(values.type) or pa.types.is_floating(values.type)


def _numbers(values: pa.Array, form: str | None) -> Array:
    """NaN for a gap. A date counts days, and any time after it is ignored."""
    if form is None:
        return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    text = pc.replace_substring_regex(values.cast(pa.string()), r"[ T]\d+:.*", "")
    seconds = pc.strptime(text, form, "s", error_is_null=True).cast(pa.int64())
    return _numbers(seconds, None) / 86400


def _scores(numbers: Array) -> Column:
    numbers = np.sort(numbers[np.isfinite(numbers)])
    knots = np.unique(np.append(np.quantile(numbers, _KNOTS, method="nearest"), numbers[[0, -1]]))
    ranks = np.searchsorted(numbers, knots) + np.searchsorted(numbers, knots, "right")
    scores = np.array([statistics.NormalDist().inv_cdf(r / 2 / len(numbers)) for r in ranks])
    scores = scores if len(knots) != 2 else np.array([0.0, 1.0])  # a flag, as a word would be
    scores -= np.interp(numbers, knots, scores).mean()
    return {"knots": knots.tolist(), "scores": scores.tolist()}


def _split(values: pa.Array) -> tuple[Array, pa.Array]:
    """Each word, and its row."""
    lists = pc.split_pattern_regex(values.cast(pa.string()).fill_null(""), "[|;,]")
    words = pc.utf8_trim(lists.flatten(), " \t[]'\"")
    real = pc.not_equal(words, "")
    return pc.list_parent_indices(lists).filter(real).to_numpy(), words.filter(real)


def _words(values: pa.Array) -> Column:
    found = pc.value_counts(_split(values)[1]).to_pylist()
    common = sorted(
        (f["values"], f["counts"] / len(values)) for f in found if f["counts"] >= _FEWEST
    )
    return {"words": [word for word, _ in common], "shares": [share for _, share in common]}


def encode(table: pa.Table, columns: list[Column], what: str) -> Array:
    """A row of float32 for each row of the table."""
    total = sum(map(width, columns))
    refuse_beyond_memory(12 * len(table) * total, f"Encoding the {what}", "Use fewer columns.")
    if lacking := [c["name"] for c in columns if c["name"] not in table.column_names[1:]]:
        raise InputError(
            f"These {what} lack the column {lacking[0]}, which the model was fitted with. Give the "
            "same columns; a cell may be empty."
        )
    blocks = (b for c in columns for b in _encoded(table[c["name"]].combine_chunks(), c, what))
    return np.hstack(list(blocks))


def _encoded(values: pa.Array, column: Column, what: str) -> Iterator[Array]:
    if "knots" in column:
        if "form" not in column and not _is_number(values) and values.null_count < len(values):
            raise InputError(
                f"The column {column['name']} of these {what} holds text, and the model was fitted "
                "with numbers there. Correct it, or leave such cells empty."
            )
        scores = np.interp(_numbers(values, column.get("form")), column["knots"], column["scores"])
        yield np.nan_to_num(scores).astype(np.float32)[:, None]
    if "words" in column:
        rows, words = _split(values)
        places = pc.index_in(words, pa.array(column["words"], words.type)).fill_null(-1).to_numpy()
        out = np.zeros((len(values), len(column["words"])), np.float32)
        out[rows] = -np.array(column["shares"])
        out[rows[places >= 0], places[places >= 0]] += 1
        yield out
