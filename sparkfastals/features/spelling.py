"""What a column's cells say, however they are spelled: words, numbers, days or vectors."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from sparkfastals.core.times import DAY
from sparkfastals.features.by_id import incidence
from sparkfastals.io import cells, times

Array = np.ndarray
_BETWEEN_TAGS, _BETWEEN_WORDS = "[|;,]", r"[^\pL\pN\pM]+"
_UNSPACED = r"([\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}])"  # each of these counts as a word
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_AMOUNT = r"^(?P<before>\p{Sc}?) ?-?\d[\d.,]*(?P<after> ?[\p{Sc}%]| \pL{1,4}|)$"
_SAME = {
    r"^(true|yes|t|y)$": "1",
    r"^(false|no|f|n)$": "0",
    r"^0+(\d+)$": r"\1",
    r"^(-?\d+)(?:\.0*|(\.\d*[1-9])0*)$": r"\1\2",
}


def keys(words: pa.Array) -> pa.Array:
    """One spelling for what tools turn into each other: True and 1, 07 and 7.0, Oak and oak."""
    words = pc.utf8_lower(pc.utf8_trim_whitespace(words.cast(pa.string())))
    words = pc.utf8_normalize(words, "NFKD")
    for pattern, replacement in _SAME.items():
        words = pc.replace_substring_regex(words, pattern, replacement)
    return words


class Words(NamedTuple):
    counts: sp.csr_matrix  # of each word, in each of the column's cells
    spelled: pa.Array  # each word as it is written; several may have one key


def words(values: pa.Array, text: bool) -> Words:
    """The tags between | ; and , or, of `text`, the runs of letters and digits."""
    coded = values.cast(pa.string()).fill_null("").dictionary_encode()
    distinct = coded.dictionary
    if text:
        distinct = pc.replace_substring_regex(distinct, _UNSPACED, r" \1 ")
    lists = pc.split_pattern_regex(distinct, _BETWEEN_WORDS if text else _BETWEEN_TAGS)
    found = pc.utf8_trim(lists.flatten(), " \t[]{}'\"")
    real = pc.not_equal(found, "")
    rows, found = pc.list_parent_indices(lists).filter(real), found.filter(real).dictionary_encode()
    shape = len(distinct), len(found.dictionary)
    counts = incidence(rows.to_numpy(), found.indices.to_numpy(), shape)
    return Words(counts[coded.indices.to_numpy()], found.dictionary)


def is_number(values: pa.Array) -> bool:
    return pa.types.is_integer(values.type) or pa.types.is_floating(values.type)


def unit_of(some: pa.Array) -> str | None:
    """If all of these are amounts of one thing, such as $1,200, 12.5 kg or 7%."""
    found = pc.extract_regex(some.cast(pa.string()), _AMOUNT)
    if found.null_count:
        return None
    units = {one["before"] + one["after"].strip() for one in found.to_pylist()}
    return units.pop() or None if len(units) == 1 else None


def numbers(values: pa.Array, unit: str | None = None) -> Array:
    """NaN for a gap, and infinity for a cell that is neither a number nor a flag."""
    if is_number(values):
        found = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.nan_to_num(found, nan=np.nan) if np.isinf(found).any() else found
    coded = values.cast(pa.string()).dictionary_encode()
    bare = pc.replace_substring(coded.dictionary, unit, "") if unit else coded.dictionary
    found = cells.to_numbers(keys(bare).cast(pa.binary()), None, ())
    return found.cast(pa.float64()).take(coded.indices).to_numpy(zero_copy_only=False)


def are_flags(distinct: pa.Array) -> bool:
    return len(distinct) <= 8 and set(keys(distinct).to_pylist()) == {"0", "1"}


def days(values: pa.Array, day_first: bool) -> tuple[Array, bool]:
    """As `numbers`, and whether the day came first: as the cells show, or else as is given."""
    clues = times.Clues()
    seconds = times.parse(values, None, clues)
    if clues.counts["day first"] != clues.counts["month first"]:
        day_first = clues.counts["day first"] > clues.counts["month first"]
    clues.counts["day first"] = int(day_first)
    found = times.settled(pa.table({"time": seconds}), clues)["time"].to_numpy()
    if clues.counts["small"] and not (clues.mostly("excel") or clues.mostly("digits")):
        found = np.where(np.abs(numbers(values)) < times.SMALL, np.inf, found)
    return np.floor(found / DAY), day_first


def vectors(values: pa.Array) -> Array | None:
    """A row for each cell, and NaN for a gap. None unless all are lists of as many numbers."""
    if not pa.types.is_nested(values.type):
        text = pc.utf8_trim(values.cast(pa.string()), " \t\r\n[](){}")
        first = text.drop_null()[:20]
        if not cells.all_true(cells.matches(first, rf"({_NUMBER}([\s|;,]+|$))*")):
            return None
        text = pc.replace_substring_regex(pc.if_else(pc.equal(text, ""), None, text), "[|;,]", " ")
        values = pc.ascii_split_whitespace(text)
    lengths = pc.list_value_length(values).fill_null(0).to_numpy()
    filled, found = lengths > 0, cells.cast_all(values.flatten(), pa.float32())
    if found is None or len(np.unique(lengths[filled])) != 1:
        return None
    out = np.full((len(values), lengths.max()), np.nan, np.float32)
    out[filled] = found.to_numpy(zero_copy_only=False).reshape(-1, out.shape[1])
    out[np.isinf(out)] = np.nan
    return out
