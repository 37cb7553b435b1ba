"""`split`: a part to train on and a part to test on, by time or by pairs."""

import dataclasses
import numbers
import warnings
from datetime import timedelta
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.api.keywords import ReadKeywords, Unpack
from sparkfastals.core.entries import Data, Entries, between, is_empty
from sparkfastals.core.pairs import of_pairs
from sparkfastals.core.times import Timeline, duration, spell_duration
from sparkfastals.engines.scanning import scanned, usable
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.io.columns import listing
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_path, is_spark_frame, read_entries
from sparkfastals.options import EngineOptions, check_integer, split_keywords


def split(
    data: Any,
    test: float | str | timedelta = 0.1,
    *,
    seed: int = 0,
    **options: Unpack[ReadKeywords],
) -> tuple[Any, Any]:
    """Cut the rows into a part to train on and a part to test on.

    Parameters
    ----------
    data : anything that `fit` takes
        `options` say how to read it.
    test : share or length of time, default 0.1
        With `time_col`, the test part is the latest rows: this share of them, or those of the last
        "7d", say. Rows with the same time stay together. Without `time_col`, it is this share of
        the (user, item) pairs, at random, each with all its rows.
    seed : int, default 0
        Chooses the pairs. The same seed chooses the same ones on Spark, and in a grown log.

    Returns
    -------
    train, test
        With all the columns of `data`: pandas or Spark DataFrames if it is one, and else Arrow
        tables.
    """
    reading, _ = split_keywords(options, ReadOptions, EngineOptions)
    return split_input(data, test, seed, reading)


def check_size(test: Any, reading: ReadOptions) -> float | None:
    """The seconds, if it is a length of time and not a share."""
    if isinstance(test, numbers.Real):
        if not 0 < float(test) < 1:
            raise InputError(f"test is {test!r}. Give a share between 0 and 1, or a length: '7d'.")
        return None
    seconds = duration("test, unless it is a share such as 0.1,", test)
    if reading.time_col is None:
        raise InputError("A length of time needs the column of times. Give time_col (--time-col).")
    return seconds


def split_input(
    data: Any, test: Any, seed: int, reading: ReadOptions, session: Any = None
) -> tuple[Any, Any]:
    seconds = check_size(test, reading)
    seed = check_integer("seed", seed, 0, 2**63 - 1)
    pandas = hasattr(data, "iloc") and not is_spark_frame(data)
    if not (is_path(data) or reading.wide or hasattr(data, "dtype")):
        # Typed columns are only passed on.
        reading = dataclasses.replace(reading, rating_col="", event_values=())
    entries = read_entries(
        data, reading, session, events=True, row_numbers=pandas, all_columns=not pandas
    )
    if reading.time_col is None:
        salt, entries = 1 + 1_000_003 * seed % 2**30, usable(entries)  # 0 is retraining's salt
        parts = [of_pairs(entries, float(test), inside, salt) for inside in (False, True)]
        why = "Give more rows, or another share."
    else:
        entries, timelines = scanned(entries, _timeline, Timeline.total)
        if not len(timelines.counts):
            raise InputError(f"There are no rows in {entries.description}. Check the input.")
        cut = timelines.before_last(float(test)) if seconds is None else timelines.end - seconds
        parts = [between(entries, until=cut), between(entries, after=cut)]
        length = spell_duration(timelines.end - timelines.latest[0])
        why = f"Its times span {length}: check time_col, or give a shorter test."
    for name, part in zip(("train", "test"), parts, strict=True):
        if is_empty(part):
            raise InputError(f"The {name} part of {entries.description} would be empty. {why}")
    if pandas and not reading.wide:
        first, second = (data.iloc[part.table["order"].to_numpy()] for part in parts)  # type: ignore[union-attr]
        return first, second
    columns = _output_columns(entries)
    return _as_given(parts[0], columns), _as_given(parts[1], columns)


def _timeline(table: pa.Table) -> Timeline:
    return Timeline.of(table["time"].to_numpy())


def _output_columns(entries: Data) -> list[tuple[str, str]]:
    """Each column's key among the entries, and its name. One that was carried is as it came."""
    present = entries.table.column_names if isinstance(entries, Entries) else entries.frame.columns
    if not entries.naming.columns:
        absent = ("order", "rating") if entries.naming.no_values else ("order",)
        return [(key, key) for key in present if key not in absent]
    found = [
        (next((key for key in keys if key in present), ""), name)
        for name, *keys in entries.naming.columns
    ]
    lost = [name for key, name in found if not key]
    if lost:
        warnings.warn(
            f"The parts lack the columns {listing(lost)}. To keep them, split a DataFrame, or a "
            "CSV or Parquet file.",
            DataWarning,
            stacklevel=4,
        )
    # A path into a nested column that is carried has that column's key.
    return [(key, next(n for k, n in found if k == key)) for key in dict(found) if key]


def _as_given(part: Data, columns: list[tuple[str, str]]) -> Any:
    """Times that were read from text become typed ones."""
    keys, names = zip(*columns, strict=True)
    if not isinstance(part, Entries):
        stamps = "timestamp_micros(CAST(round(`time` * 1e6D) AS bigint))"
        return part.frame.selectExpr(*(stamps if k == "time" else f"`{k}`" for k in keys)).toDF(
            *names
        )
    table = part.table.select(keys)
    if "time" in keys:
        micros = pc.round(pc.multiply(table["time"], 1e6)).cast(pa.int64())
        table = table.set_column(keys.index("time"), "time", micros.cast(pa.timestamp("us", "UTC")))
    return table.rename_columns(names)
