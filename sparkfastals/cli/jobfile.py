"""TOML job files: a table for each command, whose keys are that command's flags and arguments.

The commands themselves are the schema, so a new flag is a new key with no further code.
"""

import codecs
import difflib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import click

from sparkfastals.errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1
JOB_FILE = "sparkfastals.job_file"  # the key in `Context.meta` of the job file's path
_ALSO_READS = {"retrain": ["fit"], "local": ["launch"], "emr": ["launch"]}
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_BACKSLASHES = "; a path with backslashes needs single quotes"
_HINTS = (  # by the parser's own words
    ("Invalid value", "; text needs quotes"),
    ("Expected newline", "; text needs quotes, and each key a line of its own"),
    ("Unescaped", _BACKSLASHES),
    ("Invalid hex", _BACKSLASHES),
    ("Cannot overwrite", "; a key may stand only once in its table"),
)

Table = dict[str, Any]
F = TypeVar("F", bound=Callable[..., Any])


def config_option(command: F) -> F:
    """Add `--config FILE`, which supplies whatever the command line leaves out."""
    return click.option(
        "--config",
        metavar="FILE",
        is_eager=True,
        expose_value=False,
        callback=use_job_file,
        help="A TOML job file. Flags override it.",
    )(command)


def use_job_file(ctx: click.Context, _: click.Parameter, path: str | None) -> None:
    """The callback of an eager parameter: make the file's values this command's defaults."""
    if path is None:
        return
    tables = read_job_file(path, ctx)
    own = ctx.command.name or ""
    parameters = _parameters(ctx.command)
    defaults = dict(ctx.default_map or {})
    for name in [*_ALSO_READS.get(own, []), own]:
        for key, value in tables.get(name, {}).items():
            # `warm_start` is a path in [fit], and a switch of retrain's own.
            if key in parameters and _is_flag(parameters[key]) == isinstance(value, bool):
                defaults[parameters[key].name or key] = value
    ctx.default_map = defaults
    ctx.meta[JOB_FILE] = path


def read_job_file(path: str, ctx: click.Context) -> dict[str, Table]:
    """Check the whole file, and return each command's values as its flags would give them."""
    from sparkfastals.core.locations import locate

    file = locate(path)
    if not file.is_file():
        raise InputError(f"The job file {file} does not exist. Check the path.")
    document = _parse(file.read().to_pybytes(), str(file))
    found = document.pop("format", FORMAT)
    if type(found) is int and found > FORMAT:
        raise InputError(
            f"The job file {file} has format {found}, and this release reads format {FORMAT}. "
            "Upgrade sparkfastals."
        )
    if found != FORMAT:
        raise InputError(
            f"In the job file {file}, `format` outside any table is the version of the file's own "
            f"layout. Write format = {FORMAT}, without quotes; an input's format belongs in [fit]."
        )
    try:
        return dict(_tables(document, ctx.find_root().command, "", ctx))
    except InputError as error:
        raise InputError(f"In the job file {file}: {error}") from None
    except RecursionError:
        raise _too_deep(str(file)) from None


def _parse(content: bytes, name: str) -> Table:
    """TOML is UTF-8, but Windows PowerShell and Notepad write other encodings, with a mark."""
    encoding = next((codec for marks, codec in _MARKS if content.startswith(marks)), "utf-8-sig")
    resave = f"The job file {name} is not text in UTF-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{resave} (see line {line}). Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{resave}. Check the path, or save it as UTF-8.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep(name) from None
    except ValueError as error:
        hint = next((hint for sign, hint in _HINTS if sign in str(error)), "")
        raise InputError(
            f"The job file {name} is not valid TOML: {error}. Correct it{hint}."
        ) from None


def _too_deep(name: str) -> InputError:
    return InputError(f"The job file {name} nests lists or tables too deeply. Flatten them.")


def _tables(
    table: Table, command: click.Command, title: str, ctx: click.Context
) -> Iterator[tuple[str, Table]]:
    children = command.list_commands(ctx) if isinstance(command, click.Group) else []
    parameters = _parameters(command) if title else {}
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if key in children and isinstance(value, dict):
            child = command.get_command(ctx, key)  # type: ignore[attr-defined]
            yield from _tables(value, child, f"{title}.{key}".lstrip("."), ctx)
        elif name in parameters:
            values[name] = _convert(value, parameters[name], f"{key} in [{title}]", ctx)
        else:
            raise InputError(_unknown(key, value, title, [*parameters, *children], ctx))
    yield command.name or "", values


def _parameters(command: click.Command) -> dict[str, click.Parameter]:
    """A command's parameters by key. A group has those that all its commands share."""
    if isinstance(command, click.Group):
        first, *rest = map(_parameters, command.commands.values())
        return {key: first[key] for key in first if all(key in other for other in rest)}
    return {_key(p): p for p in command.params if p.expose_value}


def _is_flag(parameter: click.Parameter) -> bool:
    return isinstance(parameter, click.Option) and parameter.is_flag


def _key(parameter: click.Parameter) -> str:
    if isinstance(parameter, click.Argument):
        name = (parameter.metavar or parameter.name or "").strip("[].").lower()
    elif _is_flag(parameter) and parameter.opts[0].startswith("--no-"):
        name = parameter.name or ""
    else:
        name = max(parameter.opts, key=len).lstrip("-")
    return name.replace("-", "_")


def _convert(value: Any, parameter: click.Parameter, where: str, ctx: click.Context) -> Any:
    """Pass values as text, so that `rank = 2.5` fails as `--rank 2.5` does."""
    several = parameter.multiple or parameter.nargs != 1
    if _is_flag(parameter):
        if not isinstance(value, bool):
            raise InputError(f"{where} must be true or false, without quotes.")
        return value
    if isinstance(value, dict) and parameter.multiple:
        value = list(_assignments(value))
    if isinstance(value, dict) or (isinstance(value, list) and not several):
        raise InputError(f"{where} takes a single value.")
    text: Any = _text(value)
    if several:
        text = [_text(element) for element in value] if isinstance(value, list) else [text]
    try:
        if not isinstance(parameter.type, click.Path):  # an earlier job may yet write it
            parameter.type_cast_value(ctx, text)
    except click.BadParameter as error:
        raise InputError(f"{where} is not valid: {error.message}") from None
    return text


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _assignments(table: Table, prefix: str = "") -> Iterator[str]:
    """A table as KEY=VALUE, whether or not its dotted keys were quoted."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _assignments(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={_text(value)}"


def _unknown(key: str, value: Any, title: str, known: list[str], ctx: click.Context) -> str:
    name = key.replace("-", "_")
    if key in known:
        return f"{key} is a table. Write it as [{f'{title}.{key}'.lstrip('.')}], above its keys."
    what = f"key {key!r} in [{title}]" if title else f"key {key!r} outside any table"
    if isinstance(value, dict):
        what = f"table [{f'{title}.{key}'.lstrip('.')}]"
    else:
        homes = (home for home, keys in _all_keys(ctx) if name in keys)
        if not difflib.get_close_matches(name, known, 1, 0.8) and (home := next(homes, None)):
            return f"unknown {what}. It belongs in [{home}]."
    if close := difflib.get_close_matches(name, known, 1, 0.6):
        return f"unknown {what}. Did you mean {close[0]!r}?"
    return f"unknown {what}. Choose from: {', '.join(known)}."


def _all_keys(ctx: click.Context) -> Iterator[tuple[str, dict[str, click.Parameter]]]:
    for name in ("fit", "retrain", "predict", "launch"):
        command = ctx.find_root().command.get_command(ctx, name)  # type: ignore[attr-defined]
        assert command is not None
        yield name, _parameters(command)
        for child in getattr(command, "commands", {}).values():
            yield f"{name}.{child.name}", _parameters(child)
