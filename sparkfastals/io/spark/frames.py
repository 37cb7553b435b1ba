"""Entries from a Spark DataFrame, classic or Connect, by column expressions."""

import re
from collections.abc import Sequence
from typing import Any

from sparkfastals.core import ids
from sparkfastals.core.entries import Naming, SparkEntries, usable_sql
from sparkfastals.core.roles import IDS, ROLES, Role
from sparkfastals.errors import InputError
from sparkfastals.io import cells, columns, rows
from sparkfastals.io.options import Request
from sparkfastals.io.spark import times
from sparkfastals.io.tables import melt
from sparkfastals.io.tally import unlabelled

_TEXT = ("string", "varchar", "char", "binary")
_BAD = "double('inf')"  # which the engine refuses
_INTEGERS = ("tinyint", "smallint", "int", "bigint")
_EXACT = {"float": ids.EXACT[32], "double": ids.EXACT[64]}


def is_spark_frame(data: Any) -> bool:
    """Whether this is a Spark DataFrame, classic or Connect. Does not import pyspark."""
    return hasattr(type(data), "sparkSession") and any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pyspark.sql")
        for kind in type(data).__mro__
    )


def read_frame(frame: Any, name: str, options: Request, ordered: bool = False) -> SparkEntries:
    """Select the entries. With `ordered`, the frame's last column is the rows' order."""
    if frame.isStreaming:
        raise InputError("The DataFrame is a stream. Pass a batch of it, as in foreachBatch.")
    fields = frame.schema.fields[: -1 if ordered else None]
    names = [field.name for field in fields]
    kinds = [field.dataType.simpleString() for field in fields]
    # Columns go by position, since their names may repeat or hold dots and backticks.
    frame = frame.toDF(*(f"c{at}" for at in range(len(fields))), *["order"] * ordered)
    if options.wide:
        plan = melt.plan_typed(
            names, lambda at: kinds[at].startswith((*_TEXT, "date", "timestamp")), options
        )
        frame, tally = _melted(frame, plan, kinds, name, options), plan.tally()
        frame = _narrowed(frame, [kinds[plan.label or 0]])
        frame = frame if options.ratings else frame.drop("rating")
    else:
        choice = columns.choose(names, len(names), options, lambda at: _sample(kinds[at]))
        found = {"rating": "float(1)"} | {
            role: _converted(at, kinds[at], role, options) for role, at in choice.places.items()
        }
        selected = [f"{found[role]} AS `{role}`" for role in options.roles]
        selected += [f"c{at} AS {key}" for key, at in choice.carried.items()]
        frame = frame.selectExpr(*selected, *["`order`"] * ordered)
        frame, tally = _narrowed(frame, [kinds[at] for at in choice.positions]), choice.tally()
        if "time" in choice.places:
            frame = times.finished(frame, kinds[choice.places["time"]], options, tally)
    tally.close()
    if options.skip_bad_rows:
        frame = _without_bad_rows(frame, options)
    return SparkEntries(frame, tally.describe(name), naming=tally.naming or Naming())


def _converted(at: int, kind: str, role: str, options: Request) -> str:
    return _PARSERS[ROLES[role].parser](f"c{at}", kind, ROLES[role], options)


def _sample(kind: str) -> list[str] | None:
    """What a column's type alone says of its values: None if they may be numbers."""
    if kind.startswith(("timestamp", "date")):
        return ["2000-01-01"]
    return None if kind in (*_INTEGERS, *_EXACT) or kind.startswith(("decimal", *_TEXT)) else []


def _melted(frame: Any, plan: melt.WidePlan, kinds: list[str], name: str, options: Request) -> Any:
    if plan.label is None:
        raise unlabelled(name)
    user = _converted(plan.label, kinds[plan.label], "user", options)
    values = ", ".join(_converted(at, kinds[at], "rating", options) for at in plan.values)
    items = (_literal(i) if isinstance(i, str) else f"{i}L" for i in plan.items.to_pylist())
    spread = frame.selectExpr(f"{user} AS `user`", f"posexplode(array({values})) AS (n, rating)")
    observed = spread.where("rating IS NOT NULL AND NOT isnan(rating)")
    return observed.selectExpr("`user`", f"array({', '.join(items)})[n] AS item", "rating")


def _without_bad_rows(frame: Any, options: Request) -> Any:
    """Blank the rating of each bad row, so that the engine skips and counts it."""
    from pyspark.sql.functions import expr

    usable = usable_sql(options.roles)
    if not options.ratings:
        return frame.where(usable)
    return frame.withColumn("rating", expr(f"IF({usable}, rating, NULL)"))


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


def _narrowed(frame: Any, kinds: list[str]) -> Any:
    """Make integers of the ids from a long decimal type, if a job shows that they all fit."""
    from pyspark.sql.functions import col

    for role in (role for role, kind in zip(IDS, kinds, strict=False) if _is_long(kind)):
        if frame.where(f"`{role}` IS NOT NULL AND try_cast(`{role}` AS bigint) IS NULL").isEmpty():
            frame = frame.withColumn(role, col(role).cast("bigint"))
    return frame


def _number(column: str, kind: str, role: Role, options: Request) -> str:
    """The twin of `rows.to_ratings`."""
    missing = options.missing if role.may_be_blank else ()
    if kind.startswith(_TEXT):
        column = _parsed(column, options.decimal, missing)
    elif kind in (*_INTEGERS, "boolean", "void") or kind.startswith("decimal"):
        column = f"CAST({column} AS double)"
    elif kind not in _EXACT:
        raise rows.wrong_type(role.name, kind)
    for number in rows.missing_numbers(missing):
        column = f"nullif({column}, {'float' if kind == 'float' else 'double'}('{number}'))"
    return column


_PARSERS = {
    "id": lambda column, kind, role, options: id_expression(column, kind, role.name),
    "number": _number,
    "time": lambda column, kind, role, options: times.expression(column, kind),
}


def _parsed(column: str, decimal: str | None, missing: Sequence[str | float]) -> str:
    """The twin of `cells.to_numbers`."""
    text = f"replace(trim(CAST({column} AS string)), '−', '-')"
    words = [*cells.NO_VALUE, *(str(word).lower() for word in missing)]
    cases = [
        f"WHEN {column} IS NULL OR lower({text}) IN ({', '.join(map(_literal, words))}) THEN NULL"
    ]
    if decimal is None:  # which would put each 12.500 in doubt, and only a job could tell
        cases.append(f"WHEN {text} RLIKE '^[^.,]*([.][0-9]{{3}}){{2,}}$' THEN {_BAD}")
    for pattern, mark, groups in cells.readings(decimal):
        number = _BAD
        if mark:
            number = f"try_cast(translate({text}, {_literal(mark + groups)}, '.') AS double)"
        cases.append(f"WHEN {text} RLIKE {_literal(f'^(?:{pattern})$')} THEN {number}")
    return f"CASE {' '.join(cases)} ELSE {_BAD} END"


def _literal(text: str) -> str:
    return f"CAST(X'{text.encode().hex()}' AS string)"
