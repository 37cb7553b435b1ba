"""Products and decompositions of tall, thin factors.

Chunks are multiplied with `np.dot`, because `@` holds the GIL when its result is small.
"""

from collections.abc import Callable

import numpy as np

from sparkfastals.core.threads import parallel_map
from sparkfastals.kernels.layout import aligned_empty

_CHUNK = 4096  # rows: small enough for the cache, and for float32 sums to stay accurate


def chunks(rows: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, rows, _CHUNK)]


def _sum_over_chunks(part: Callable[[slice], np.ndarray], rows: int) -> np.ndarray:
    return np.array(parallel_map(part, chunks(rows)), np.float64).sum(axis=0)


def cross(left: np.ndarray, right: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """leftᵀ · diag(weights) · right, summed in float64."""

    def part(rows: slice) -> np.ndarray:
        scaled = left[rows]
        if weights is not None:
            scaled = scaled * weights[rows, None].astype(left.dtype)
        return np.dot(scaled.T, right[rows])

    return _sum_over_chunks(part, len(left))


def column_squares(factor: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σᵢ weights[i] · factor[i, k]² for each column k, summed in float64."""

    def part(rows: slice) -> np.ndarray:
        return np.dot(weights[rows].astype(factor.dtype), np.square(factor[rows]))

    return _sum_over_chunks(part, len(factor))


def column_sums(factor: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σᵢ weights[i] · factor[i, k] for each column k, summed in float64."""

    def part(rows: slice) -> np.ndarray:
        return np.dot(weights[rows].astype(factor.dtype), factor[rows])

    return _sum_over_chunks(part, len(factor))


def times(factor: np.ndarray, small: np.ndarray) -> np.ndarray:
    """factor · small, in the factor's dtype."""
    small = np.ascontiguousarray(small, factor.dtype)
    out = aligned_empty(len(factor), small.shape[1], factor.dtype)
    parallel_map(lambda rows: np.matmul(factor[rows], small, out=out[rows]), chunks(len(factor)))
    return out


def minus_outer(factor: np.ndarray, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """factor − column · rowᵀ."""
    out = aligned_empty(len(factor), len(row), factor.dtype)

    def part(rows: slice) -> None:
        np.einsum("i,j->ij", column[rows], row, out=out[rows])
        np.subtract(factor[rows], out[rows], out=out[rows])

    parallel_map(part, chunks(len(factor)))
    return out


def gram_root(gram: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = gram, accurate for columns of very different lengths, and for zero ones."""
    lengths = np.sqrt(np.diag(gram))
    divisor = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / divisor / divisor[:, None])
    return lengths[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def balancing(gram_a: np.ndarray, gram_b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the Gram matrices of A and B: S, T and the singular values d of ABᵀ.

    (AS)(BT)ᵀ = ABᵀ, and both AS and BT have the Gram matrix diag(d). A direction too faint to
    matter beside the first is given d = 0 and zero columns, before it reaches denormal numbers.
    """
    root_a, root_b = gram_root(gram_a), gram_root(gram_b)
    left, d, right = np.linalg.svd(root_a.T @ root_b)
    d[d < 1e-12 * d.max(initial=1e-3)] = 0
    inverse_root = np.divide(1, np.sqrt(d), out=np.zeros_like(d), where=d > 0)
    return root_b @ right.T * inverse_root, root_a @ left * inverse_root, d


def product_svd(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD (u, d, v) of ABᵀ, by QR in float64. Each v's largest element is positive."""
    if a.shape[1] == 0:
        return a.astype(np.float64), np.zeros(0), b.astype(np.float64)
    (q_a, r_a), (q_b, r_b) = (np.linalg.qr(side.astype(np.float64)) for side in (a, b))
    left, d, right = np.linalg.svd(r_a @ r_b.T, full_matrices=False)
    u, v = q_a @ left, q_b @ right.T
    signs = column_signs(v)
    return u * signs, d, v * signs


def column_signs(factor: np.ndarray) -> np.ndarray:
    """The sign of each column's largest element, which fixes the sign of singular vectors."""
    return np.where(factor.max(axis=0) >= -factor.min(axis=0), 1, -1).astype(factor.dtype)
