"""Matrices, and dense answers that share no code with the package."""

import json
from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).parents[1] / "reference"
R_VALUES = json.loads((REFERENCE / "values.json").read_text())
PAPER = {"center": "none", "weighting": 0}
EXACT = PAPER | {"dtype": "float64", "tol": 1e-13, "max_iter": 5000}


def reference(name="observed"):
    return np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",")


def planted(m=50, n=30, rank=3, noise=0.3, seen=0.6, seed=0):
    """A matrix with gaps, and the low-rank truth behind it."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    noisy = truth + noise * rng.normal(size=(m, n))
    return np.where(rng.random((m, n)) < seen, noisy, np.nan), truth


def filled(model):
    rows, columns = np.meshgrid(model.user_ids, model.item_ids, indexing="ij")
    return model.predict(rows.ravel(), columns.ravel()).reshape(rows.shape)


def distance(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def dense_objective(model, x):
    """The objective as docs/methods.md states it."""
    options, lam, training = model.options, model.lam, model.training
    r = (x - filled(model))[~np.isnan(x)]
    counts = (~np.isnan(x)).sum(axis=1), (~np.isnan(x)).sum(axis=0)
    left, right = (np.sqrt((c / c.mean()) ** options.power) for c in counts)
    d = np.linalg.svd(left[:, None] * (model.u * model.d @ model.v.T) * right, compute_uv=False)
    biases = sum(
        training.notes.get(f"damping of {name}", 0) / 2 * np.sum(getattr(model, name).bias ** 2)
        for name in ("users", "items")
    )
    if options.robust:
        return np.abs(r).sum() + biases / training.unit + 2 * lam * d.sum()
    penalty = lam * model.rank if options.method == "hard-impute" else lam * d.sum()
    if options.gamma:
        level = options.gamma * lam
        penalty = np.where(d < level, lam * d - d * d / 2 / options.gamma, lam * level / 2).sum()
    return r @ r / 2 + biases + penalty


def absolute_optimum(x, lam):
    """The least Σ |x − M| + 2λ ‖M‖_*, by ADMM."""
    seen, z = ~np.isnan(x), np.nan_to_num(x)
    low_rank, dual = np.zeros_like(z), np.zeros_like(z)
    for _ in range(600):
        target = low_rank - dual
        fitted = np.where(seen, target + np.clip(z - target, -1, 1), target)
        u, d, vt = np.linalg.svd(fitted + dual, full_matrices=False)
        d = np.maximum(d - 2 * lam, 0)
        low_rank = u * d @ vt
        dual += fitted - low_rank
    return np.abs(z - low_rank)[seen].sum() + 2 * lam * d.sum()


def write_entries(path, x):
    rows, columns = np.nonzero(~np.isnan(x))
    lines = (f"{i},{j},{float(x[i, j])!r}" for i, j in zip(rows, columns, strict=True))
    path.write_text("user,item,rating\n" + "\n".join(lines) + "\n")
    return path
