"""Normal noise that depends only on a seed and a place, so on no engine and no block.

A hash picks one of 4,096 evenly spaced quantiles, which costs a tenth of an exact draw.
"""

import statistics

import numpy as np
from numba import uint64

from sparkfastals.kernels.bundles import Array
from sparkfastals.kernels.hashing import Place, cell_hash, mix
from sparkfastals.kernels.jit import kernel

_BITS = 12
_QUANTILES = np.array(
    [statistics.NormalDist().inv_cdf((k + 0.5) / 2**_BITS) for k in range(2**_BITS)]
)
_QUANTILES = (_QUANTILES / _QUANTILES.std()).astype(np.float32)


def row_noise(numbers: Array, columns: int, seed: int) -> Array:
    """A row of standard normals for each row number."""
    out = np.empty((len(numbers), columns), np.float32)
    _row_noise(numbers.astype(np.int64, copy=False), seed, _QUANTILES, out)
    return out


@kernel
def _row_noise(numbers: Array, seed: int, quantiles: Array, out: Array) -> None:
    for i in range(len(numbers)):
        row = mix(uint64(numbers[i]) + mix(uint64(seed)))
        for k in range(out.shape[1]):
            out[i, k] = quantiles[mix(row + uint64(k)) >> uint64(64 - _BITS)]


def perturbed(
    place: Place, values: Array, own: Array, other: Array, seed: int
) -> tuple[Array, Array]:
    """The values with noise added, and its precision: (own[row] · other[column])²."""
    out = np.empty_like(values), np.empty_like(values)
    _perturb(place, values, (own, other), seed, _QUANTILES, out)
    return out


@kernel
def _perturb(
    place: Place, values: Array, roots: tuple[Array, Array],
    seed: int, quantiles: Array, out: tuple[Array, Array],
) -> None:  # fmt: skip
    for i in range(len(place.rows)):
        for e in range(uint64(place.indptr[i]), uint64(place.indptr[i + 1])):
            root = roots[0][i] * roots[1][place.indices[e]]
            noise = quantiles[cell_hash(place, i, e, seed) >> uint64(64 - _BITS)]
            out[0][e], out[1][e] = values[e] + noise / root, root * root
