"""The flags that say how to read an input, shared by every command that takes one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click

from sparkfastals.io.options import DUPLICATE_RULES, FORMATS, ReadOptions

_COLUMN = "by name, or by position from 1.  [default: found by its usual names]"
_FLAGS: dict[str, dict[str, Any]] = {
    "--user-col": {"metavar": "COLUMN", "help": f"The users' column, {_COLUMN}"},
    "--item-col": {"metavar": "COLUMN", "help": "The items' column."},
    "--rating-col": {"metavar": "COLUMN", "help": "The ratings' column; '' for events with none."},
    "--weight-col": {"metavar": "COLUMN", "help": "The column of each entry's weight in the loss."},
    "--duplicates": {
        "type": click.Choice(DUPLICATE_RULES),
        "default": "mean",
        "show_default": True,
        "help": "What a repeated (user, item) pair becomes.",
    },
    "--skip-bad-rows": {"is_flag": True, "help": "Skip and count rows that cannot be read."},
    "--format": {
        "type": click.Choice(FORMATS),
        "help": "The input's format; table is one in Spark's catalog.  [default: detected]",
    },
    "--sheet": {"metavar": "SHEET", "help": "A workbook's sheet, by name or by position from 1."},
    "--delimiter": {
        "help": "Between values: comma, tab, semicolon, pipe, space, or the characters themselves."
    },
    "--header/--no-header": {"default": None, "help": "Whether a row names the columns."},
    "--encoding": {"metavar": "NAME", "help": "The text's encoding, such as cp1251 or shift_jis."},
    "--decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "--missing": {
        "metavar": "VALUE",
        "multiple": True,
        "help": "A value that means no rating, such as 99. May be repeated.",
    },
    "--wide": {"is_flag": True, "help": "The input has a row a user and a column an item."},
    "--row-labels/--no-row-labels": {
        "default": None,
        "help": "Whether the first column of a wide table labels its rows.",
    },
    "--skip-cols": {
        "metavar": "COLUMNS",
        "multiple": True,
        "help": "Columns to leave out: names, positions or ranges, such as age,3-6.",
    },
}


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as one keyword, `reading: ReadOptions`."""

    @functools.wraps(command)
    def with_reading(*arguments: Any, **keywords: Any) -> Any:
        given = {field.name: keywords.pop(field.name) for field in dataclasses.fields(ReadOptions)}
        return command(*arguments, reading=ReadOptions(**given), **keywords)

    for flag, settings in reversed(_FLAGS.items()):
        click.option(flag, **settings)(with_reading)
    return with_reading
