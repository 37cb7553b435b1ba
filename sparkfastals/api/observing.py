"""`observed`: any input as X and Xᵀ in row blocks, and the two products with X*."""

import contextlib
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from sparkfastals.api.keywords import ReadKeywords, Unpack
from sparkfastals.core import ids
from sparkfastals.core.entries import Entries, SparkEntries
from sparkfastals.core.threads import serial_blas
from sparkfastals.engines import local
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.engines.spark.collecting import placed
from sparkfastals.engines.summary import EVENTS, Ingested
from sparkfastals.engines.views import Standardization
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame, read_local, read_spark
from sparkfastals.options import EngineOptions, FitOptions, check_choice, split_keywords
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Factors

_USUAL = FitOptions()


class Observed:
    """The observed entries of a matrix, kept by an engine until `close`.

    Attributes
    ----------
    shape : (int, int)
    entries : int
    user_ids, item_ids : ndarray
        The id of each row and of each column, ascending.
    """

    def __init__(self, blocks: Any, description: str, reading: ReadOptions) -> None:
        self._blocks, self._description = blocks, description  # `Ingested`, or `SparkMatrix`
        self._reading, self._closed = reading, False
        self.shape = blocks.shape
        self.entries = blocks.moments.count

    @property
    def _ingested(self) -> Ingested:
        return self._blocks.arranged(False)

    @property
    def user_ids(self) -> np.ndarray:
        return ids.to_numpy(self._blocks.index(USERS)[0])

    @property
    def item_ids(self) -> np.ndarray:
        return ids.to_numpy(self._blocks.index(ITEMS)[0])

    def close(self) -> None:
        """Release the memory, and on Spark the cached data."""
        self._closed = True
        self._blocks.close()

    def __enter__(self) -> "Observed":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __str__(self) -> str:
        moments = self._blocks.moments
        return (
            f"{self._description}: {self.shape[USERS]:,} users, {self.shape[ITEMS]:,} items, "
            f"{self.entries:,} entries from {moments.low:g} to {moments.high:g}"
        )

    def __repr__(self) -> str:
        return f"<sparkfastals.Observed {self}>"


def observed(data: Any, *, implicit: bool = False, **options: Unpack[ReadKeywords]) -> Observed:
    """Read `data` once into row blocks, for several fits or products. Use it in a `with` block.

    Takes the same data as `fit`, and those of its options that concern reading and the engine.
    With `implicit=True` the data is read as events, for fits with the same.
    """
    check_choice("implicit", implicit, (True, False))
    reading, engine = split_keywords(options, ReadOptions, EngineOptions)
    with contextlib.ExitStack() as undo:
        found = undo.enter_context(observe(data, reading, engine, events=implicit))
        for side in (USERS, ITEMS):  # so that the ids outlast `close`
            found._blocks.index(side)
        undo.pop_all()
    return found


def observe(
    data: Any,
    reading: ReadOptions,
    engine: EngineOptions,
    session: Any = None,
    events: bool = False,
    options: FitOptions = _USUAL,
    tables: tuple[Any, ...] = (),
) -> Observed:
    """Pick the engine: Spark for entries that are read on Spark and stay there, else local.

    That depends on the `options` of the fit to come, and on its `tables` of features.
    """
    rule = rule_for_repeats(reading, events)
    entries = read_entries(data, reading, session, events)
    entries = placed(entries, engine.collect, rule, options, tables)
    if isinstance(entries, Entries):
        blocks: Any = local.ingest(entries, rule, engine.blocks)
    else:
        from sparkfastals.engines.spark.matrix import SparkMatrix

        blocks = SparkMatrix(entries, rule, engine.blocks, engine.staging)
    return Observed(blocks, entries.description, reading)


def rule_for_repeats(reading: ReadOptions, events: bool) -> str:
    if reading.weight_col is not None and (events or reading.duplicates == "sum"):
        other = "implicit=True, where the value is the weight" if events else 'duplicates="sum"'
        raise InputError(f"weight_col (--weight-col) cannot go with {other}. Leave one out.")
    return EVENTS if events and reading.duplicates in ("mean", "sum") else reading.duplicates


def read_entries(
    data: Any, reading: ReadOptions, session: Any = None, events: bool = False
) -> Entries | SparkEntries:
    if isinstance(data, Entries | SparkEntries):
        return replace(data)  # the local engine empties the one that it is given
    if session is None and not is_spark_frame(data):
        return read_local(data, reading, events=events)
    return read_spark(data, reading, session, events=events)


@contextlib.contextmanager
def ingested(
    data: Any,
    reading: ReadOptions,
    engine: EngineOptions,
    distribute: bool = False,
    events: bool = False,
    options: FitOptions = _USUAL,
    tables: tuple[Any, ...] = (),
) -> Iterator[Ingested]:
    """The blocks of `data`, closed afterwards unless they belong to the caller's `Observed`.

    With `distribute`, a large side's ids and counts may be `Distributed`.
    """
    layout = distribute, options.rank, options.dtype
    if not isinstance(data, Observed):
        with observe(data, reading, engine, None, events, options, tables) as own:
            yield own._blocks.arranged(*layout)
        return
    if data._closed:
        raise InputError("This observed matrix is closed. Use it inside its `with` block.")
    for given, kind in ((reading, ReadOptions), (engine, EngineOptions)):
        late = [f.name for f in fields(kind) if getattr(given, f.name) != f.default]
        if late:
            raise InputError(f"The data is already read. Pass {late[0]} to `observed` instead.")
    blocks = data._blocks.arranged(*layout)
    if events and blocks.averaged:
        raise InputError(
            "Repeated events were averaged as this data was read, and they must add up. Pass "
            "implicit=True to `observed` too."
        )
    yield blocks


@contextlib.contextmanager
def opened(
    data: Any,
    keywords: ReadKeywords,
    distribute: bool = False,
    events: bool = False,
    options: FitOptions = _USUAL,
) -> Iterator[Ingested]:
    """The blocks of `data`, read as the keywords say."""
    reading, engine = split_keywords(keywords, ReadOptions, EngineOptions)
    with ingested(data, reading, engine, distribute, events, options) as blocks, serial_blas():
        yield blocks


def mult_by_xstar(X: Any, A: Any, B: Any, C: Any) -> np.ndarray:
    """(P_Ω(X − ABᵀ) + ABᵀ) C: X with its gaps filled from ABᵀ, times C.

    Parameters
    ----------
    X : Observed of shape (m, n), or anything that `observed` takes
    A, B : ndarray of shapes (m, r) and (n, r), with rows in the order of X's ids
    C : ndarray of shape (n, k) or (n,)

    Returns
    -------
    ndarray of shape (m, k) or (m,); float32 if A, B and C all are, and else float64.
    """
    return _multiply(X, A, B, C, USERS)


def mult_by_xstar_transpose(X: Any, A: Any, B: Any, C: Any) -> np.ndarray:
    """(P_Ω(X − ABᵀ) + ABᵀ)ᵀ C, for C of shape (m, k) or (m,). See `mult_by_xstar`."""
    return _multiply(X, A, B, C, ITEMS)


def _multiply(X: Any, A: Any, B: Any, C: Any, side: int) -> np.ndarray:
    arrays = [np.asarray(array) for array in (A, B, C)]
    if any(array.dtype.kind not in "biuf" or not np.isfinite(array).all() for array in arrays):
        raise InputError("A, B and C must hold finite numbers. Remove any NaN or infinity.")
    dtype = "float32" if all(array.dtype == np.float32 for array in arrays) else "float64"
    a, b, c = (array.astype(dtype, copy=False) for array in arrays)
    with ingested(X, ReadOptions(), EngineOptions()) as data:
        if data.moments.weighted:
            raise InputError("X* has no weights. Read X without weight_col.")
        m, n = shape = data.engine.shape
        fitting = a.ndim == 2 and len(a) == m and b.shape == (n, a.shape[1])
        if not (fitting and c.ndim in (1, 2) and len(c) == shape[1 - side]):
            raise InputError(
                f"X is {m} × {n}, so A must be {m} × r, B {n} × r and C {shape[1 - side]} × k. "
                f"Their shapes are {a.shape}, {b.shape} and {c.shape}."
            )
        factors = Factors(a, b, np.zeros(m, dtype), np.zeros(n, dtype))
        with data.engine.view(Standardization(dtype)) as view:
            product = residuals.filled_product(view, factors, side, c.reshape(len(c), -1)).value
    return product.reshape(shape[side], *c.shape[1:])
