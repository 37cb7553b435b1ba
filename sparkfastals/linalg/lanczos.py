"""The largest singular value of a matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np

from sparkfastals.core.distributed import Tall, kept, rowwise
from sparkfastals.linalg import tall

_BLOCK = 8  # a product with eight vectors costs a kernel no more than one with a single vector
_RESTART = 12  # blocks kept before starting again from the best vectors


def spectral_norm(
    normal: Callable[[Tall], Tall], numbers: Tall, tol: float, max_steps: int, seed: int = 0
) -> tuple[float, float]:
    """‖A‖₂ by block Lanczos, where `normal(V)` is AᵀAV for V whose rows have these `numbers`.

    Returns an estimate from below, and that estimate raised by its residual. Stops when the two
    agree to `tol`, relatively.
    """
    block = rowwise(tall.normal_rows, numbers, min(_BLOCK, len(numbers)), [seed], "float64")
    basis = images = block[:, :0]
    value = error = 0.0
    for _ in range(max_steps):
        block = tall.orthonormal(block, basis)
        if block.shape[1] == 0:
            break
        basis, images = rowwise(_beside, basis, block), rowwise(_beside, images, normal(block))
        projected = tall.cross(basis, images)
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        values, vectors = values[-_BLOCK:], vectors[:, -_BLOCK:]
        best, best_images = tall.times(basis, vectors), tall.times(images, vectors)
        block = kept(best_images - best * values)
        value, error = max(float(values[-1]), 0.0), tall.inner(block[:, -1], block[:, -1]) ** 0.5
        if error <= 2 * tol * value:
            break
        if basis.shape[1] >= _RESTART * _BLOCK:
            basis, images = kept(best), kept(best_images)
    return value**0.5, (value + error) ** 0.5


def _beside(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.hstack([left, right])
