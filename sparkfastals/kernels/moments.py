"""The pass of biScale."""

import numpy as np
from numba import uint64

from sparkfastals.kernels.bundles import Array, Csr
from sparkfastals.kernels.jit import kernel


def row_moments(
    block: Csr, other_center: Array, other_weight: Array, centre: bool
) -> tuple[Array, Array]:
    """Each row's centre and scale, by Hastie et al.'s (64) and (67). A weight is 1 / scale."""
    out = np.zeros((2, len(block.indptr) - 1))
    _row_moments(block, other_center, other_weight, centre, out)
    return out[0], out[1]


@kernel
def _row_moments(block: Csr, center: Array, weight: Array, centre: bool, out: Array) -> None:
    indptr, indices, values = block.indptr, block.indices, block.values
    for i in range(len(indptr) - 1):
        first, last = uint64(indptr[i]), uint64(indptr[i + 1])
        if first == last:
            continue
        total = mass = squares = 0.0
        if centre:
            for e in range(first, last):
                total += (values[e] - center[indices[e]]) * weight[indices[e]]
                mass += weight[indices[e]]
            out[0, i] = total / mass
        for e in range(first, last):
            squares += ((values[e] - center[indices[e]] - out[0, i]) * weight[indices[e]]) ** 2
        out[1, i] = np.sqrt(squares / (last - first))
