"""The columns that entries may have, each declared once for both readers and all engines.

A column goes by its role's name in every table, and the option `<name>_col` says where an input
has it. An optional one other than the rating is read only where that option is given.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Role:
    name: str
    parser: str  # "id", "number" or "time": see `_parsed` in io/rows.py
    # The rest is for optional columns, whose values are finite floats.
    block_field: str = ""  # where a `Block` has the values
    least: float = -math.inf
    may_be_blank: bool = False  # a row without one is then skipped, not bad, and `missing` applies
    repeats: str | None = None  # "sum" or "least" for a repeated pair; None: as `duplicates` says


USER = Role("user", "id")
ITEM = Role("item", "id")
RATING = Role("rating", "number", "values", may_be_blank=True)
WEIGHT = Role("weight", "number", "weights", least=0, repeats="sum")
TIME = Role("time", "time", "times", repeats="least")  # a pair's time is that of its first event

IDS = (USER.name, ITEM.name)
ROLES = {role.name: role for role in (USER, ITEM, RATING, WEIGHT, TIME)}


def optional_roles(names: Collection[str]) -> list[Role]:
    """The roles among these names of columns, but for the ids."""
    return [role for name, role in ROLES.items() if name in names and name not in IDS]
