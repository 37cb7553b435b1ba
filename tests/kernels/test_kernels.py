"""Each compiled kernel against its plain NumPy twin."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparkfastals.engines import sorting
from sparkfastals.kernels import bands, ridge
from sparkfastals.kernels.layout import lanes_of, pad, padded_width

CASES = [(3, "float64", 1e-10), (16, "float32", 2e-3), (20, "float64", 1e-10)]


class Case:
    """Rows of every length round a tile's edges, empty ones too. At rank 20, B has bands."""

    def __init__(self, rank, dtype):
        rng = np.random.default_rng(rank)
        lengths, n = [0, 1, 2, 3, 4, 5, 63, 64, 65, 0, 150, 7], 160
        if rank == 20:
            lengths, n = [300, *lengths, 2000, 9, 256], 90_000
        self.seen = np.array([rng.permutation(n) < length for length in lengths])
        self.X = np.where(self.seen, rng.normal(size=self.seen.shape), 0).astype(dtype)
        self.A, self.B = (rng.normal(0, 0.5, (k, rank)).astype(dtype) for k in (len(lengths), n))
        self.a, self.b = (rng.normal(size=k).astype(dtype) for k in (len(lengths), n))
        self.R = self.seen * (self.X - self.A @ self.B.T - self.a[:, None] - self.b)
        csr, own, other = sp.csr_matrix(self.X), pad(self.A, dtype), pad(self.B, dtype)
        block = csr.indptr.astype(np.int64), csr.indices.astype(np.uint32), csr.data
        self.arguments = (*block, own, self.a, other, self.b, lanes_of(own))


@pytest.mark.parametrize(("rank", "dtype", "tol"), CASES)
def test_residual_sums_and_product(rank, dtype, tol):
    case = Case(rank, dtype)
    sums = np.empty((len(case.X), 3))
    ridge.residual_sums(*case.arguments, sums)
    twin = np.stack([case.R.sum(1), (case.R**2).sum(1), abs(case.R).sum(1)], axis=1)
    np.testing.assert_allclose(sums, twin, atol=tol)

    right = pad(np.random.default_rng(0).normal(size=(len(case.B), 5)), dtype)
    out, losses = np.empty((len(case.X), 8), dtype), np.empty(len(case.X))
    ridge.residual_product(*case.arguments, right, lanes_of(right), out, losses)
    np.testing.assert_allclose(out, case.R @ right, atol=tol)
    np.testing.assert_allclose(losses, twin[:, 1], atol=tol)


def test_long_rows_are_visited_band_by_band():
    indptr, indices, _, _, _, other, *_ = Case(20, "float64").arguments
    plan, short, count = bands.stretches(indptr, indices, len(other), other.nbytes)
    assert (short, count) == (13, 8)
    assert plan[short:, 0].tolist() == [0, 13, 15] * count
    for at, (_, first, last) in enumerate(plan[short:]):
        assert (indices[first:last] // (len(other) // count) == at // 3).all()
    assert sorted(e for _, first, last in plan for e in range(first, last)) == [*range(indptr[-1])]


def conjugate_gradient_twin(design, target, start, ridges, diagonal, steps, relax):
    hessian = design.T @ design + np.diag(ridges)
    x, g = start.copy(), design.T @ target - hessian @ start
    p = g / diagonal
    for _ in range(steps):
        gz = g @ (g / diagonal)
        alpha = gz / (p @ hessian @ p)
        x, g = x + alpha * p, g - alpha * hessian @ p
        p = g / diagonal + g @ (g / diagonal) / gz * p
    x = start + relax * (x - start)
    return x, ((target - design @ x) ** 2).sum() / 2 + ridges @ x**2 / 2


@pytest.mark.parametrize("damping", [5.0, -1.0])
@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(("rank", "dtype", "tol"), CASES)
def test_conjugate_gradient(rank, dtype, tol, steps, damping):
    case = Case(rank, dtype)
    m, curvature = len(case.X), (case.B**2).mean(0)
    ridges = np.linspace(1, 3, m).astype(dtype)
    out = np.empty_like(case.arguments[3]), np.empty(m, dtype), np.empty(m)
    settings = ridges, pad(curvature[None], dtype), damping, steps, 1.3
    ridge.conjugate_gradient(*case.arguments, *settings, *out)

    for i, seen in enumerate(case.seen):
        count, size = seen.sum(), rank + (damping >= 0)
        if count == 0:
            assert not any(array[i].any() for array in out)
            continue
        design = np.column_stack([case.B[seen], np.ones(count)])[:, :size]
        target = case.X[i, seen] - case.b[seen] - (damping < 0) * case.a[i]
        penalty = np.append(np.full(rank, ridges[i]), damping)[:size]
        diagonal = count * np.append(curvature, 1)[:size] + penalty
        start = np.append(case.A[i], case.a[i]).astype(float)
        x, cost = conjugate_gradient_twin(
            design, target, start[:size], penalty, diagonal, steps, 1.3
        )
        found = np.append(out[0][i, :rank], out[1][i])
        np.testing.assert_allclose(found, np.append(x, start[size:]), atol=tol)
        assert out[2][i] == pytest.approx(cost, abs=tol)
    assert not out[0][:, rank:].any()


def test_ranks_are_padded_to_a_few_widths():
    widths = {padded_width(rank) for rank in range(129)}
    assert sorted(widths) == [8, 16, 24, 32, 48, 64, 96, 128]
    assert all(padded_width(rank) >= rank for rank in range(1025))


@pytest.mark.parametrize("parts", [1, 3])
def test_sorting_matches_scipy(parts):
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(size, size=900, dtype=np.int32) for size in (40, 25))
    values = rng.normal(size=900)
    matrix = sorting.transpose(sorting.group(columns, rows, values, 25, parts), 42, parts)
    merged = sorting.merge_repeats(matrix, "sum")
    twin = sp.csr_matrix((values, (rows, columns)), shape=(42, 25))
    for ours, theirs in zip(merged.matrix, (twin.indptr, twin.indices, twin.data), strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert merged.removed == 900 - twin.nnz
