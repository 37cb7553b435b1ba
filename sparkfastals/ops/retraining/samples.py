"""A sample of rows is the least of their hashes, so two samples of like data hold like rows."""

import base64

import numpy as np

SIZE = 1024


def least(*hashes: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.concatenate(hashes))  # several times faster than `unique`
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])[:SIZE].copy()


def covered(hashes: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Those that the sample would hold if its data had them."""
    return hashes if len(sample) < SIZE else hashes[hashes <= sample[-1]]


def pack(hashes: np.ndarray) -> str:
    return base64.b64encode(hashes.astype("<u8").tobytes()).decode()


def unpack(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<u8")
