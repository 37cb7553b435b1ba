"""Write the types of the public keywords from their declarations: python scripts/write_keywords.py

Editors and mypy run no code, so they cannot follow `options.option` or `ml.params._param`.
tests/test_typing.py fails while the written files are out of date.
"""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

from sparkfastals.io.options import ReadOptions
from sparkfastals.options import EngineOptions, FitOptions

PACKAGE = Path(__file__).parents[1] / "sparkfastals"
NOTICE = "Written by scripts/write_keywords.py: do not edit."
FIELDS = {
    field.name: field
    for kind in (FitOptions, ReadOptions, EngineOptions)
    for field in dataclasses.fields(kind)
}
CONVERTED = {
    "toString": "str",
    "toInt": "int",
    "toFloat": "float",
    "toBoolean": "bool",
    "toListFloat": "Sequence[float]",
    "identity": "Any",
}

API_HEAD = f'''"""The keywords of the public functions. {NOTICE}"""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, TypedDict

import numpy as np

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack
'''
ML_HEAD = f'''"""The params as keywords and accessors. {NOTICE}"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from sparkfastals.api import keywords

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack
'''


def alias(field):
    """The name for the type of an option's choices."""
    return f"{field.name.title().replace('_', '')}Choice"


def keyword_type(field):
    text = field.metadata["accepts"] or inspect.formatannotation(field.type)
    text = text.replace("collections.abc.", "")
    choices = list(field.metadata["choices"])
    texts = alias(field) if len(choices) > 1 else f"Literal{choices}"
    return re.sub(r"\bstr\b", texts, text) if choices else text


def api_source():
    lines = [API_HEAD]
    for field in FIELDS.values():
        if len(choices := list(field.metadata["choices"])) > 1:
            lines.append(f"{alias(field)} = Literal{choices}")
    for head, kinds in [
        ("ReadKeywords(TypedDict", (ReadOptions, EngineOptions)),
        ("FitKeywords(ReadKeywords", (FitOptions,)),
    ]:
        lines.append(f"class {head}, total=False):")
        for kind in kinds:
            lines += [f"    {f.name}: {keyword_type(f)}" for f in dataclasses.fields(kind)]
    return "\n".join(lines)


def ml_source():
    from pyspark.ml.param import Param

    from sparkfastals.ml.params import EstimatorParams, ModelParams, option_name

    lines = [ML_HEAD]
    for role, params, keywords_base, accessors_base in [
        ("Model", ModelParams, "TypedDict", ""),
        ("Estimator", EstimatorParams, "ModelKeywords", "ModelAccessors"),
    ]:
        keywords = [f"class {role}Keywords({keywords_base}, total=False):"]
        accessors = [
            f"class {role}Accessors({accessors_base}):",
            "    if TYPE_CHECKING:",
            f"        def setParams(self, **params: Unpack[{role}Keywords]) -> Self: ...",
        ]
        for param in (value for value in vars(params).values() if isinstance(value, Param)):
            kind = CONVERTED[param.typeConverter.__name__]
            field = FIELDS.get(option_name(param.name))
            if kind == "str" and field and len(field.metadata["choices"]) > 1:
                kind = f"keywords.{alias(field)}"
            optional = kind if kind == "Any" else f"{kind} | None"
            gives = optional if param.default is None else kind
            title = param.name[0].upper() + param.name[1:]
            keywords.append(f"    {param.name}: {optional}")
            accessors += [
                f"        def get{title}(self) -> {gives}: ...",
                f"        def set{title}(self, value: {optional}) -> Self: ...",
            ]
        lines += keywords + accessors
    return "\n".join(lines)


def tidied(source, path):
    """Without unused imports, and formatted."""
    for step in (["check", "--fix-only"], ["format"]):
        command = [sys.executable, "-m", "ruff", *step, "--quiet", "--stdin-filename", path, "-"]
        source = subprocess.check_output(command, input=source, encoding="utf-8")
    return source


def sources():
    """Each file's path and text. The second is made from modules that import the first."""
    for folder, source in (("api", api_source), ("ml", ml_source)):
        path = PACKAGE / folder / "keywords.py"
        yield path, tidied(source(), path)


if __name__ == "__main__":
    for path, text in sources():
        path.write_text(text, encoding="utf-8")
