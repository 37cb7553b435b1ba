"""Loops over the stored values of a block."""

import numpy as np
from numba import uint64

from sparkfastals.kernels.bundles import Array, Csr
from sparkfastals.kernels.jit import kernel


@kernel
def standardize(
    block: Csr, own: tuple[Array, Array], other: tuple[Array, Array], out: Array
) -> None:
    """Write (x − both centres) / (both scales) to `out`. Each side gives its centres and scales."""
    for i in range(len(block.indptr) - 1):
        for e in range(uint64(block.indptr[i]), uint64(block.indptr[i + 1])):
            j = block.indices[e]
            out[e] = (block.values[e] - (own[0][i] + other[0][j])) / (own[1][i] * other[1][j])


@kernel
def shift_and_scale(values: Array, center: float, factor: float, out: Array) -> None:
    for e in range(len(values)):
        out[e] = (values[e] - center) * factor


@kernel
def moments(values: Array) -> tuple[float, float]:
    """The mean, and the sum of squared distances from it."""
    origin, total, squares = np.float64(values[0]), 0.0, 0.0
    for e in range(len(values)):
        total += values[e] - origin
    mean = origin + total / len(values)
    for e in range(len(values)):
        squares += (values[e] - mean) * (values[e] - mean)
    return mean, squares
