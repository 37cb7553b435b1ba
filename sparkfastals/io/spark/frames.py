"""Entries from a Spark DataFrame, classic or Connect.

Typed columns take only casts. Ids that are text, and times that are numbers, take one job that
looks for odd ones. Whatever is odd, or needs parsing, is read as a file is (`two_passes.py`).
"""

import functools
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.core.entries import SparkEntries, usable_sql
from sparkfastals.core.roles import IDS, ROLES
from sparkfastals.core.times import DAY
from sparkfastals.engines.spark.fetching import has_rows
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.errors import InputError
from sparkfastals.io import cells, column_choice, columns, identifiers, rows, times
from sparkfastals.io.options import ReadSpec
from sparkfastals.io.spark.two_passes import Batches, Run, TwoPassReader
from sparkfastals.io.stats import ReadPart, ReadStats, unlabelled
from sparkfastals.io.tables import wide
from sparkfastals.io.tables.typed_columns import typed

_TEXT = ("string", "varchar", "char", "binary")
_INTEGERS = ("tinyint", "smallint", "int", "bigint")
_EXACT = {"float": ids.EXACT[32], "double": ids.EXACT[64]}
_SECONDS = {
    "timestamp": "unix_micros({}) / 1e6D",
    "timestamp_ntz": "timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {}) / 1e6D",
    "date": f"unix_date({{}}) * {DAY}D",
}


def is_spark_frame(data: Any) -> bool:
    """Whether this is a Spark DataFrame, classic or Connect. Does not import pyspark."""
    return hasattr(type(data), "sparkSession") and any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pyspark.sql")
        for kind in type(data).__mro__
    )


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def with_arrays(frame: Any) -> Any:
    """A Spark DataFrame with each of its ML vectors as an array."""
    for field in frame.schema.fields:
        if field.dataType.simpleString() == "vector":
            from pyspark.ml.functions import vector_to_array

            frame = frame.withColumn(
                field.name, vector_to_array(frame[quoted(field.name)], "float32")
            )
    return frame


def collected(frame: Any) -> pa.Table:
    frame = with_arrays(frame)
    if hasattr(frame, "toArrow"):
        return frame.toArrow()
    found = frame.collect()
    arrays = [pa.array([row[at] for row in found]) for at in range(len(frame.columns))]
    return pa.Table.from_arrays(arrays, frame.columns)


def read_frame(frame: Any, name: str, options: ReadSpec, ordered: bool = False) -> SparkEntries:
    """Select the entries. With `ordered`, the frame's last column is the rows' order."""
    from pyspark.sql.functions import expr

    if frame.isStreaming:
        raise InputError("The DataFrame is a stream. Pass a batch of it, as in foreachBatch.")
    top = frame.schema.fields[: -1 if ordered else None]
    if not options.roles:
        keys = columns.keyed([own.name for own in top])
        return SparkEntries(frame.toDF(*keys, *["order"] * ordered), name)
    # Columns go by position, since their names may repeat or hold dots and backticks.
    frame = frame.toDF(*(f"c{at}" for at in range(len(top))), *["order"] * ordered)
    every: list[Any] = [(at, (), own.dataType) for at, own in enumerate(top)]
    every += [(at, *inner) for at, _, kind in every for inner in columns.within(kind).items()]
    names = [".".join([top[at].name, *path]) for at, path, _ in every]
    sql = [".".join([f"c{at}", *map(quoted, path)]) for at, path, _ in every]
    kinds = [kind.simpleString() for *_, kind in every]
    if options.wide:
        labels = (*_TEXT, "date", "timestamp")
        plan = wide.plan_typed(names[: len(top)], lambda at: kinds[at].startswith(labels), options)
        if plan.label is None:
            raise unlabelled(name)
        frame = frame.select(*(sql[at] for at in plan.positions))
        return _in_two_passes(frame, plan, options, plan.stats(), name)

    @functools.cache
    def first_rows() -> list[Any]:
        shown = ("NULL" if "<" in kind else c for c, kind in zip(sql, kinds, strict=True))
        with explain_failures():
            return frame.selectExpr(*(f"CAST({column} AS string)" for column in shown)).head(100)

    def sample(at: int) -> list[str]:
        return [row[at] for row in first_rows() if not cells.is_blank(row[at] or "")]

    choice = column_choice.choose_columns(names, len(top), options, sample)
    options, places = choice.options, choice.places.items()
    passed = [f"c{at} AS {key}" for key, at in choice.carried.items()] + ["`order`"] * ordered
    casts = {role: _cast(sql[at], kinds[at], role, options) for role, at in places}
    odd = " OR ".join(filter(None, (_odd(sql[at], kinds[at], role) for role, at in places)))
    plain = all(casts.values()) and not (odd and has_rows(frame.where(odd)))
    if not plain:
        frame = frame.selectExpr(*(f"{sql[at]} AS `{role}`" for role, at in places), *passed)
        return _in_two_passes(frame, None, options, choice.stats, name)
    choice.stats.close()
    selected = (f"{casts.get(role, 'float(1)')} AS `{role}`" for role in options.roles)
    frame = frame.selectExpr(*selected, *passed)
    if options.skip_bad_rows and options.ratings:  # the engine then skips and counts those
        frame = frame.withColumn("rating", expr(f"IF({usable_sql(options.roles)}, rating, NULL)"))
    elif options.skip_bad_rows:
        frame = frame.where(usable_sql(options.roles))
    return SparkEntries(frame, choice.stats.describe(name), naming=choice.stats.naming)


def _in_two_passes(
    frame: Any, plan: wide.WidePlan | None, options: ReadSpec, stats: ReadStats, name: str
) -> SparkEntries:
    reader = TwoPassReader(functools.partial(_one_run, plan, options), options)
    with explain_failures():
        return reader.entries(frame, reader.check(frame), stats, name, {})


def _one_run(plan: Any, options: ReadSpec, batches: Batches) -> Iterator[tuple[Run, Any]]:
    def read(batch: pa.RecordBatch) -> ReadPart:
        if plan:
            return plan.entries(list(map(typed, batch.columns)), 0, options)
        given = zip(batch.schema.names, batch.columns, strict=True)
        return rows.clean({key: typed(one) if key in ROLES else one for key, one in given}, options)

    yield (0, 0), map(read, batches)


def _cast(column: str, kind: str, role: str, options: ReadSpec) -> str | None:
    """What `rows.clean` makes of a column that is not `_odd`. None where SQL cannot do that."""
    if role in IDS:
        return None if _is_long(kind) else id_expression(column, kind, role)
    if kind.startswith(_TEXT) or (role == "rating" and options.event_values):
        return None
    if role == "time" and kind in _SECONDS:
        return _SECONDS[kind].format(column)
    if kind not in (*_INTEGERS, *_EXACT, "boolean", "void") and not kind.startswith("decimal"):
        raise rows.wrong_type(role, kind)
    kind = "float" if kind == "float" and role != "time" else "double"
    column = f"CAST({column} AS {kind})"
    if role == "time":
        cases = (f"WHEN abs({column}) >= {s}D THEN {column} / {p}D" for s, p in times.EPOCH_UNITS)
        return f"CASE {' '.join(cases)} ELSE {column} END"
    for number in rows.missing_numbers(options.missing if ROLES[role].may_be_blank else ()):
        column = f"nullif({column}, {kind}('{number}'))"
    return column


def _odd(column: str, kind: str, role: str) -> str:
    """A condition for a value whose meaning depends on the rest of its column."""
    if role == "time" and kind not in _SECONDS:
        time, (low, high) = f"CAST({column} AS double)", times.STAMPS
        return f"abs({time}) < {times.SMALL}D AND {time} != 0 OR {time} BETWEEN {low}D AND {high}D"
    if role not in IDS or not kind.startswith(_TEXT):
        return ""
    text, words = id_expression(column, kind, role), ", ".join(map(_literal, identifiers.NO_ID))
    return (
        f"octet_length({text}) < {identifiers.LONG} AND lower({text}) IN ({words}) OR "
        f"contains({text}, '.') AND {text} RLIKE {_literal(f'^(?:{identifiers.FLOAT})$')}"
    )


def id_expression(column: str, kind: str, role: str) -> str:
    """The twin of `rows.to_ids`. A decimal that may be too long for bigint becomes its digits."""
    text = f"CAST({column} AS string)"
    if kind in _INTEGERS:
        return column
    if kind in _EXACT:
        exact = f"abs({column}) <= {_EXACT[kind]} AND {column} = rint({column})"
        return f"IF({exact}, try_cast({column} AS bigint), NULL)"
    if kind.startswith("decimal"):
        whole = f"CAST(floor({column}) AS {'string' if _is_long(kind) else 'bigint'})"
        return f"IF({column} = floor({column}), {whole}, NULL)"
    if kind == "timestamp":
        seconds = f"CAST(unix_micros({column}) AS decimal(20, 0)) / 1000000"
        utc = f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + make_dt_interval(0, 0, 0, {seconds})"
        return id_expression(utc, "timestamp_ntz", role)
    if kind == "timestamp_ntz":
        return f"regexp_replace({text}, ' 00:00:00$', '')"
    if kind == "binary":
        text = f"IF({text} RLIKE {_literal(chr(0xFFFD))}, lower(hex({column})), {text})"
    if kind.startswith((*_TEXT, "date")):
        return text
    raise rows.wrong_type(role, kind)


def _is_long(kind: str) -> bool:
    """Whether this is a decimal type with more whole digits than bigint always holds."""
    sizes = re.fullmatch(r"decimal\((\d+),(\d+)\)", kind)
    return bool(sizes and int(sizes[1]) - int(sizes[2]) > 18)


def _literal(text: str) -> str:
    return f"CAST(X'{text.encode().hex()}' AS string)"
