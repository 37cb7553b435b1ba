"""One job of coordinate descent over the rows of a side."""

import numpy as np

from sparkfastals.engines.base import Block
from sparkfastals.kernels.coordinate import sweep_rows
from sparkfastals.solvers.shared.problem import Factors, Problem

Array = np.ndarray


def sweep(
    problem: Problem,
    factors: Factors,
    side: int,
    ridge: float | None,
    sweeps: int,
    smoothing: float,
) -> tuple[Factors, float]:
    """The updated factors and their loss. See `kernels.coordinate.sweep_rows`.

    A row's ridge is `ridge` times its weight. With None, only the biases move.
    """
    ridges = (ridge or 0.0) * problem.weights[side]
    damping = -1.0 if problem.damping is None else problem.damping
    other, other_bias = factors.of(1 - side)
    settings = damping, 0 if ridge is None else factors.rank, sweeps, float(smoothing)
    shared = np.ascontiguousarray(other), other_bias, settings
    factor, bias, losses = problem.data.run(side, _task, (*factors.of(side), ridges), shared)
    return factors.updated(side, factor, bias), float(losses.sum())


def _task(
    block: Block, own: Array, own_bias: Array, ridges: Array,
    other: Array, other_bias: Array, settings: tuple,
) -> tuple[Array, Array, Array]:  # fmt: skip
    own = np.ascontiguousarray(own)
    return sweep_rows(*block.csr, own, own_bias, other, other_bias, ridges, *settings)
