"""What is said of a DataFrame's unusable rows, on the executors and on the driver alike."""

import warnings
from dataclasses import dataclass

import pyarrow as pa

from sparkfastals.core.entries import SparkEntries
from sparkfastals.core.roles import IDS, ROLES
from sparkfastals.errors import DataWarning, InputError


@dataclass(frozen=True)
class SourceCheck:
    """What was read: of one chunk, or summed over all of them."""

    digest: int = 0
    skipped: int = 0  # rows with no rating
    fault: str = ""  # raised on the driver, where it is one line and is not retried

    def __add__(self, other: "SourceCheck") -> "SourceCheck":
        digest = (self.digest + other.digest) % 2**64
        return SourceCheck(digest, self.skipped + other.skipped, max(self.fault, other.fault))

    def report(self, entries: SparkEntries, usable: int) -> None:
        if self.fault:
            raise InputError(
                f"A row of {entries.description} has {self.fault}. Correct such rows, or drop them "
                "with --skip-bad-rows (skip_bad_rows=True)."
            )
        if self.skipped and usable:
            message = f"Skipped {self.skipped:,} rows with no rating.{entries.naming.remedy}"
            warnings.warn(message, DataWarning, stacklevel=3)


def fault_in(chunk: pa.RecordBatch | pa.Table, row: int, role: str) -> str:
    """What may have been in a cell that `screen` refused; only its parsed value is here."""
    odd = "negative" if ROLES[role].least == 0 else "unreadable"
    cause = f"a missing, {odd} or infinite {role}"
    if role in IDS:
        cause = "a missing or fractional id"
    elif ROLES[role].may_be_blank:
        cause = f"an infinite or unreadable {role}"
    shown = (f"{name} {chunk[name][row].as_py()!r}" for name in ROLES if name in chunk.schema.names)
    return f"{cause} ({', '.join(shown)})"
