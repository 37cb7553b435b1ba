"""Each library behind one call: `run(data, rank, iterations, **settings)` gives seconds and RMSE.

`GRID` lists the settings that `tune.py` searches, with the one to start from first.
"""

import contextlib
import io

import numpy as np
import scipy.sparse as sp

import sparkfastals as sf
from benchmarks.common import CORES, timed


def ladder(start):
    """Values a quarter apart, from a fifth of `start` to five times it."""
    return [start, *(float(f"{start * 1.25**k:.3g}") for k in range(-7, 8) if k)]


def dots(left, right, data):
    return np.einsum("ij,ij->i", left[data.users], right[data.items])


class Ours:
    name, iterations = "sparkfastals", 10
    GRID = ({"lam": ladder(16.0)},)

    def run(self, data, rank, iterations, lam, session=None):
        def fit():
            source = data.train if session is None else session.read.parquet(data.path)
            return sf.fit(source, rank=rank, lam=lam, max_iter=iterations, tol=0, collect="never")

        seconds, model = timed(fit)
        return seconds, data.score(model)


class Cmfrec:
    """Conjugate gradient in float32, with biases; λ either flat or scaled by each row's count."""

    name, iterations = "cmfrec", 10
    GRID = ({"lambda_": ladder(16.0)}, {"lambda_": ladder(0.064), "scale_lam": [True]})

    def run(self, data, rank, iterations, **settings):
        from cmfrec import CMF

        users, items, ratings = (column.to_numpy() for column in data.train.columns)
        matrix = sp.coo_matrix((ratings.copy(), (users.copy(), items.copy())))
        fixed = {"use_cg": True, "finalize_chol": False, "precompute_for_predictions": False}
        model = CMF(rank, niter=iterations, use_float=True, nthreads=CORES, **fixed, **settings)
        seconds, _ = timed(lambda: model.fit(matrix))
        return seconds, data.rmse(model.predict(data.users, data.items))


class Libmf:
    """It has no biases: it either learns the mean in its factors, or gets centred ratings."""

    name, iterations = "LIBMF", 20
    GRID = tuple(
        {"lam": ladder(0.05), "eta": [0.1, 0.05, 0.2], "centred": [centred]}
        for centred in (False, True)
    )

    def run(self, data, rank, iterations, lam, eta, centred):
        with contextlib.redirect_stdout(io.StringIO()):
            from libmf import mf

        triples = np.column_stack(data.train.columns).astype(np.float32)
        mean = centred * triples[:, 2].mean(dtype=np.float64)
        triples[:, 2] -= mean
        ridge = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": lam, "lambda_q2": lam}
        fixed = {"nr_threads": CORES, "nr_bins": 20, "quiet": True, "copy_data": False}
        model = mf.MF(k=rank, nr_iters=iterations, eta=eta, **ridge, **fixed)
        seconds, _ = timed(lambda: model.fit(triples))
        left, right = (
            np.ctypeslib.as_array(factor, (rows, rank))
            for factor, rows in ((model.model.P, model.model.m), (model.model.Q, model.model.n))
        )
        return seconds, data.rmse(mean + dots(left, right, data))


class SparkAls:
    """It has no biases either. Centring is timed, as part of the way from Parquet to a model."""

    name, iterations = "Spark ALS", 10
    # Uncentred, Spark is far from converged after 10 iterations, which `estimate` would not show.
    GRID = ({"regParam": ladder(0.05), "centred": [True]},)
    BLOCKS = (2, 4, 10)

    def run(self, data, rank, iterations, regParam, centred, blocks, session):
        from pyspark.ml.recommendation import ALS

        def fit():
            frame = session.read.parquet(data.path)
            mean = frame.selectExpr("avg(rating)").first()[0] if centred else 0.0
            als = ALS(rank=rank, maxIter=iterations, regParam=regParam, seed=0)
            return mean, als.setNumBlocks(blocks).fit(
                frame.withColumn("rating", frame.rating - mean)
            )

        seconds, (mean, model) = timed(fit)
        factors = []
        for frame in (model.userFactors, model.itemFactors):
            ids, rows = zip(*frame.collect(), strict=True)
            factors.append(np.zeros((max(ids) + 1, rank)))
            factors[-1][list(ids)] = rows
        return seconds, data.rmse(mean + dots(*factors, data))

    def estimate(self, data, rank, iterations, regParam, centred):
        """The RMSE of Spark's objective, minimised in process: the search would take hours."""
        sizes = [len(data.train[side].unique()) for side in ("user", "item")]
        lam = regParam * len(data.train) / np.sqrt(sizes[0] * sizes[1])
        options = {"center": "mean" if centred else "none", "weighting": 1, "tol": 0}
        return data.score(sf.fit(data.train, rank=rank, lam=lam, max_iter=iterations, **options))
