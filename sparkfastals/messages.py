"""Where messages go. Each module logs to `logging.getLogger(__name__)`, progress as INFO.

They are printed on stderr until the program gives them a handler of its own.
"""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

_PACKAGE = logging.getLogger(__package__)
QUIET_SECONDS = 10.0  # at least, between two lines on a job's progress


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        with contextlib.suppress(OSError):  # the terminal may have gone, and the work must go on
            print(prefix + self.format(record), file=sys.stderr, flush=True)


def _is_unhandled(record: logging.LogRecord) -> bool:
    logger: logging.Logger | None = logging.getLogger(record.name)
    while logger is not None:
        if not all(isinstance(h, _Printer | logging.NullHandler) for h in logger.handlers):
            return False
        logger = logger.parent if logger.propagate else None
    return True


def show_by_default() -> None:
    """As `logging.lastResort` would, but that shows only warnings."""
    fallback = _Printer()
    fallback.addFilter(_is_unhandled)
    _PACKAGE.addHandler(fallback)
    if _PACKAGE.level == logging.NOTSET:
        _PACKAGE.setLevel(logging.INFO)


@contextlib.contextmanager
def printed() -> Iterator[None]:
    """For a command, whose output must not depend on what a library does to the root logger."""
    before = _PACKAGE.handlers, _PACKAGE.propagate
    _PACKAGE.handlers, _PACKAGE.propagate = [_Printer()], False
    try:
        yield
    finally:
        _PACKAGE.handlers, _PACKAGE.propagate = before


class Progress:
    """Logs how far a long job has come: in whole lines, which suit a scheduler's log too."""

    def __init__(self, verb: str, total: int, unit: str) -> None:
        self._verb, self._total, self._unit, self._done = verb, total, unit, 0
        self._began = self._said = time.monotonic()

    def add(self, count: int) -> None:
        self._done, now = self._done + count, time.monotonic()
        taken = now - self._began
        if 0 < self._done < self._total and now - self._said >= max(QUIET_SECONDS, taken / 10):
            self._said, left = now, taken * (self._total / self._done - 1)
            _PACKAGE.info(
                f"{self._verb} {self._done:,} of {self._total:,} {self._unit}; about "
                + (f"{left:.0f} s left." if left < 120 else f"{left / 60:.0f} min left.")
            )
