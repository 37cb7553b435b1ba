"""A matrix in dense and sparse blocks, against NumPy on the whole of it."""

import numpy as np
import scipy.sparse as sp

from sparkfastals.linalg import blocks

rng = np.random.default_rng(0)
BLOCKS = [
    sp.random(200, 50, 0.1, "csr", np.float32, 0),
    (rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20)) + 2).astype(np.float32),
]
WHOLE = np.c_[BLOCKS[0].toarray(), BLOCKS[1]].astype(float)


def test_ridge(monkeypatch):
    monkeypatch.setattr(blocks, "_TOLERANCE", 1e-10)
    targets = np.c_[rng.normal(size=(200, 3)), np.zeros(200)].astype(np.float32)
    expected = np.linalg.solve(WHOLE.T @ WHOLE + np.eye(70), WHOLE.T @ targets)
    for start in (None, np.ones((70, 4), np.float32)):
        found = blocks.ridge(BLOCKS, targets, start)
        np.testing.assert_allclose(WHOLE @ found, WHOLE @ expected, atol=2e-3)


def test_main_axes():
    found = np.c_[WHOLE, np.ones(200)] @ blocks.main_axes(BLOCKS, 3)
    u, d, _ = np.linalg.svd(WHOLE - WHOLE.mean(axis=0), full_matrices=False)
    expected = u[:, :3] * d[:3]
    np.testing.assert_allclose(abs(found), abs(expected) / expected.std(), atol=1e-3)
