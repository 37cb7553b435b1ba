"""Products and decompositions of tall, thin factors.

Chunks are multiplied with `np.dot`, because `@` holds the GIL when its
result is small.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import kept, rowwise, summed
from sparkfastals.core.threads import parallel_map
from sparkfastals.kernels.layout import aligned_empty

SameKind = TypeVar("SameKind", np.ndarray, SideArray)
CHUNK = 4096  # rows: small enough for the cache, and for float32 sums to stay accurate


def chunks(rows: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, max(rows, 1), CHUNK)]


def sum_over_chunks(part: Callable[[slice], np.ndarray], rows: int) -> np.ndarray:
    return np.array(parallel_map(part, chunks(rows)), np.float64).sum(axis=0)


def cross(left: SideArray, right: SideArray) -> np.ndarray:
    """leftᵀ · right, summed in float64."""
    return summed(_cross, left, right).value


def _cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return sum_over_chunks(lambda rows: np.dot(left[rows].T, right[rows]), len(left))


def gram(factor: SideArray, weights: SideArray) -> np.ndarray:
    """FᵀWF, summed in float64."""
    return summed(_gram, factor, weights).value


def _gram(factor: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return sum_over_chunks(lambda rows: _weighted(factor[rows], weights[rows]), len(factor))


def _weighted(chunk: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the weights' roots, since BLAS takes half the time for a symmetric result."""
    scaled = chunk * np.sqrt(weights[:, None], dtype=chunk.dtype)
    return np.dot(scaled.T, scaled)


def grams(factor: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """FᵀWF and FᵀF, in one pass."""

    def part(rows: slice) -> np.ndarray:
        plain = factor[rows]
        return np.stack([_weighted(plain, weights[rows]), np.dot(plain.T, plain)])

    return sum_over_chunks(part, len(factor))


def column_squares(factor: SideArray, weights: SideArray) -> np.ndarray:
    """Σᵢ weights[i] · factor[i, k]² for each column k, summed in float64."""
    return summed(_column_squares, factor, weights).value


def _column_squares(factor: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def part(rows: slice) -> np.ndarray:
        return np.dot(weights[rows].astype(factor.dtype), np.square(factor[rows]))

    return sum_over_chunks(part, len(factor))


def inner(left: SideArray, right: SideArray) -> float:
    """The sum of the products of all elements, in float64."""
    return float(summed(_inner, left, right).value)


def _inner(left: np.ndarray, right: np.ndarray) -> float:
    return np.multiply(left, right, dtype=np.float64).sum()


def times(factor: SameKind, small: np.ndarray) -> SameKind:
    """factor · small, in the factor's dtype."""
    return rowwise(_times, factor, small)


def _times(factor: np.ndarray, small: np.ndarray) -> np.ndarray:
    small = np.ascontiguousarray(small, factor.dtype)
    out = aligned_empty(len(factor), small.shape[1], factor.dtype)
    parallel_map(lambda rows: np.matmul(factor[rows], small, out=out[rows]), chunks(len(factor)))
    return out


def orthonormal(block: SideArray, basis: SideArray | None = None) -> SideArray:
    """In float64, an orthonormal basis of what `block` spans outside the span of `basis`."""
    block = block.astype(np.float64)
    block = block / np.maximum(np.sqrt(np.diag(cross(block, block))), np.finfo(float).tiny)
    for _ in range(2):
        if basis is not None:
            block = block - times(basis, cross(basis, block))
        values, vectors = np.linalg.eigh(cross(block, block))
        keep = values > 1e-12
        block = times(block, vectors[:, keep] / np.sqrt(values[keep]))
    return kept(block)


def normal_rows(numbers: np.ndarray, columns: int, seed: list[int], dtype: str) -> np.ndarray:
    """Standard normal rows for consecutive row numbers, the same however the rows are cut up."""
    out = np.empty((len(numbers), columns), dtype)
    first = int(numbers[0]) if len(numbers) else 0

    def fill(start: int) -> None:
        low, high = max(start, first), min(start + CHUNK, first + len(out))
        noise = np.random.default_rng([*seed, start]).standard_normal((high - start, columns))
        out[low - first : high - first] = noise[low - start :]

    parallel_map(fill, range(first - first % CHUNK, first + len(out), CHUNK))
    return out


def gram_root(gram: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = gram, accurate for columns of very different lengths, and for zero ones."""
    lengths = np.sqrt(np.maximum(np.diag(gram), 0))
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


def scaling(gram_a: np.ndarray, gram_b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `balancing`, for factors that may not be rotated: columns are only scaled and sorted."""
    a, b = np.sqrt(np.diag(gram_a)), np.sqrt(np.diag(gram_b))
    d = np.where(a * b < 1e-12 * (a * b).max(initial=1e-3), 0, a * b)
    order = np.argsort(-d, kind="stable")
    to_a, to_b = (np.diag(np.sqrt(d) / np.where(d > 0, x, 1))[:, order] for x in (a, b))
    return to_a, to_b, d[order]


def product_svd(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD (u, d, v) of ABᵀ, by QR in float64. Each v's largest element is positive."""
    if a.shape[1] == 0:
        return a.astype(np.float64), np.zeros(0), b.astype(np.float64)
    (q_a, r_a), (q_b, r_b) = (np.linalg.qr(side.astype(np.float64)) for side in (a, b))
    left, d, right = np.linalg.svd(r_a @ r_b.T, full_matrices=False)
    u, v = q_a @ left, q_b @ right.T
    signs = column_signs(v)
    return u * signs, d, v * signs


def column_signs(factor: SideArray) -> np.ndarray:
    """The sign of each column's largest element, which fixes the sign of singular vectors."""
    return np.where(factor.max(axis=0) >= -factor.min(axis=0), 1, -1).astype(factor.dtype)
