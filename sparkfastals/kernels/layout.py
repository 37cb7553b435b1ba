"""How factors are laid out in memory for the kernels."""

from typing import Any

import numpy as np

LANE = 8
CACHE_LINE = 64


def padded_width(rank: int) -> int:
    """Round a rank up to 8, 16, 24, 32, 48, 64, 96, 128, ...: each width is one compilation."""
    step = max(LANE, 1 << max((rank - 1).bit_length() - 2, 0))
    return max(LANE, -(-rank // step) * step)


def aligned_empty(rows: int, width: int, dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that a gathered row touches as few as it can."""
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, width)


def pad(factors: np.ndarray, dtype: Any, width: int | None = None) -> np.ndarray:
    """Return factors as kernels want them: contiguous, aligned, zero columns up to the width."""
    rows, rank = factors.shape
    width = width or padded_width(rank)
    ready = factors.flags.c_contiguous and factors.ctypes.data % CACHE_LINE == 0
    if ready and rank == width and factors.dtype == dtype:
        return factors
    padded = aligned_empty(rows, width, dtype)
    padded[:, :rank] = factors
    padded[:, rank:] = 0
    return padded
