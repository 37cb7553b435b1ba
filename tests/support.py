"""Small problems, and dense NumPy answers to them."""

import json
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
VALUES = json.loads((REFERENCE / "values.json").read_text())
PAPERS = {"center": "none", "weighting": 0, "dtype": "float64"}


def reference(name):
    return np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",")


def low_rank(seed=0, shape=(50, 30), rank=3, noise=0.2, share=0.5, offset=3.0):
    """A matrix with uneven rows and NaN where missing, and the same matrix whole and clean."""
    rng = np.random.default_rng(seed)
    m, n = shape
    clean = offset + rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    clean += rng.normal(size=(m, 1)) + rng.normal(size=n)
    seen = rng.random(shape) < share * rng.uniform(0.5, 1.5, (m, 1))
    return np.where(seen, clean + noise * rng.normal(size=shape), np.nan), clean


def dense(model):
    users, items = np.meshgrid(model.user_ids, model.item_ids, indexing="ij")
    return model.predict(users.ravel(), items.ravel()).reshape(users.shape)


def damping_of(model):
    return [model.training.notes[f"damping of {name}"] for name in ("users", "items")]


def weighted_optimum(X, lam, power, damping, iterations=4000, weights=1.0):
    """Accelerated proximal gradient on the default problem. Returns predictions and objective."""
    seen = ~np.isnan(X) * weights
    mean = np.nansum(seen * X) / seen.sum()
    damping = np.repeat(damping, X.shape)
    rows, columns = seen.sum(1), seen.sum(0)
    root = np.sqrt(np.outer((rows / rows.mean()) ** power, (columns / columns.mean()) ** power))
    design = np.block([[np.diag(rows), seen], [seen.T, np.diag(columns)]]) + np.diag(damping)
    solve = np.linalg.inv(design)

    def best_biases(M):
        R = np.where(seen, X - mean - M, 0)
        bias = solve @ np.concatenate([(seen * R).sum(1), (seen * R).sum(0)])
        offsets = bias[: len(X), None] + bias[len(X) :]
        return offsets, bias, np.where(seen, R - offsets, 0)

    step = root.min() ** 2 / seen.max()
    Z = ahead = np.zeros(X.shape)
    for k in range(iterations):
        u, d, vt = np.linalg.svd(ahead + step * seen * best_biases(ahead / root)[2] / root, False)
        d = np.maximum(d - step * lam, 0)
        Z, before = u * d @ vt, Z
        ahead = Z + (k % 200) / (k % 200 + 3) * (Z - before)
    offsets, bias, R = best_biases(Z / root)
    return mean + offsets + Z / root, (
        seen * R**2
    ).sum() / 2 + damping @ bias**2 / 2 + lam * d.sum()
