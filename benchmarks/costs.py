"""sparkfastals against SciPy and against itself: kernel, cores, skew and start-up.

python -m benchmarks.costs [kernel] [cores] [skew] [start]
"""

import os
import statistics
import subprocess
import sys
import tempfile
from unittest import mock

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

import sparkfastals as sf
from benchmarks.common import Dataset, machine, real_data, timed
from sparkfastals.kernels.bundles import Csr, Operand
from sparkfastals.solvers.shared.residuals import pulls

RANK = 32


def alternate(first, second, repeats):
    """The median seconds of two functions run in turn, so that both meet the same noise."""
    first(), second()
    pairs = [(timed(first)[0], timed(second)[0]) for _ in range(repeats)]
    return map(statistics.median, zip(*pairs, strict=True))


def kernel():
    users, items, ratings = (column.to_numpy() for column in Dataset.load("10m").train.columns)
    matrix = sp.csr_matrix((ratings, (users, items)))
    for name, X in (("X", matrix), ("Xᵀ", matrix.T.tocsr())):
        ours, scipy = (seconds / X.nnz * 1e9 for seconds in passes(X))
        print(f"{name}: fused pass {ours:.1f} ns an entry, SciPy's product {scipy:.1f} ns")


def passes(X):
    rng = np.random.default_rng(0)
    own, other = (
        Operand.of(rng.normal(size=(rows, RANK)).astype(np.float32), np.zeros(rows, np.float32))
        for rows in X.shape
    )
    block = Csr(X.indptr.astype(np.int64), X.indices.astype(np.uint32), X.data)
    return alternate(lambda: pulls(block, own, other, other), lambda: X @ other.factor, 7)


def on_threads(threads, table):
    def fit():
        with mock.patch.dict(os.environ, SPARKFASTALS_THREADS=str(threads)):
            sf.fit(table, rank=RANK, lam=20, max_iter=10, tol=0)

    return fit


def speed_up(name, table):
    one, two = alternate(on_threads(1, table), on_threads(2, table), 5)
    print(f"{name}: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f}×")


def cores():
    speed_up("10m, 10 iterations", Dataset.load("10m").train)


def skew():
    rng, million = np.random.default_rng(0), 1_000_000
    many, few = rng.integers(million, size=3 * million), rng.integers(1, 20_000, size=3 * million)
    cells = np.unique(np.concatenate([few * million + many, np.arange(million)]))
    few, many, ratings = *np.divmod(cells, million), rng.normal(size=len(cells)).astype(np.float32)
    for name, user, item in (("user", few, many), ("item", many, few)):
        table = pa.table({"user": user, "item": item, "rating": ratings})
        speed_up(f"One {name} with a million of 4 million entries", table)


def start():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sparkfastals", "fit", real_data() / "ml-100k/u1.base"]

        def fit(lam):
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{lam}"}
            flags = ["--lambda", lam, "--out", f"{folder}/model"]
            subprocess.run([*command, *flags], env=environment, check=True, capture_output=True)

        for lam in ("10", "auto"):
            first, later = (timed(lambda lam=lam: fit(lam), repeats)[0] for repeats in (1, 5))
            print(f"MovieLens 100K, λ {lam}: first process {first:.1f} s, later {later:.2f} s")


if __name__ == "__main__":
    print(machine())
    parts = {part.__name__: part for part in (kernel, cores, skew, start)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
