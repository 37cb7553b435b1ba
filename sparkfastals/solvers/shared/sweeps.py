"""One job of coordinate descent over the rows of a side."""

from typing import Any

import numpy as np

from sparkfastals.engines.base import Block
from sparkfastals.kernels.bundles import Prior, Side, Solved
from sparkfastals.kernels.coordinate import Sweeps, sweep_rows
from sparkfastals.solvers.shared.problem import Factors, Problem

Array = np.ndarray


def sweep(
    problem: Problem, factors: Factors, side: int,
    ridge: float | None, count: int, smoothing: float | None,
) -> tuple[Factors, float]:  # fmt: skip
    """The updated factors and their loss: the absolute one, or without `smoothing` the squared.

    A row's ridge is `ridge` times its weight. With None, only the biases move.
    """
    ridges = (ridge or 0.0) * problem.weights[side]
    sweeps = Sweeps(count, ridge is not None, smoothing is not None, float(smoothing or 0))
    other, other_bias = factors.of(1 - side)
    shared = np.ascontiguousarray(other), other_bias, problem.damping_of(side), sweeps
    factor, bias, losses = problem.data.run(side, _task, (*factors.of(side), ridges), shared)
    return factors.updated(side, factor, bias), float(losses.sum())


def _task(block: Block, factor: Array, bias: Array, ridges: Array, *shared: Any) -> Solved:
    """The kernel goes by coordinates, so factors need no padding and all ranks share its code."""
    *other, damping, sweeps = shared
    own = Side(np.ascontiguousarray(factor), bias, ())
    room, out = np.ones((4, np.diff(block.indptr).max())), Solved.like(own)
    prior = Prior.of(own, ridges, damping)
    sweep_rows(block.csr(), own, Side(other[0], other[1], ()), prior, sweeps, room, out)
    return out
