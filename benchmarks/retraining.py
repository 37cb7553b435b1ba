"""What retraining's held-out share costs, and what its warm start saves.

    python benchmarks/retraining.py ml-1m/ratings.dat

Every tenth line is the test set. Nothing here is timed.
"""

import sys
import warnings

import numpy as np

import sparkfastals as sf
from sparkfastals.core.entries import Entries
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_local
from sparkfastals.ops.retraining import holdout
from sparkfastals.scoring.errors import evaluate


def main(path: str) -> None:
    warnings.simplefilter("ignore", sf.ConvergenceWarning)
    table = read_local(path, ReadOptions()).table
    is_test = np.arange(len(table)) % 10 == 9
    train, test = table.filter(~is_test), Entries(table.filter(is_test), "test")
    for share in (0.05, 0.01, 0):
        model = sf.fit(holdout.training(Entries(train, "train"), share), clip=(1, 5))
        print(f"holdout {share}: test RMSE {evaluate(model, test)['rmse']:.4f}")
    earlier = train.filter(np.random.default_rng(0).random(len(train)) < 0.98)
    for name, start in (("cold", None), ("warm", sf.fit(earlier, lam=model.lam))):
        fit = sf.fit(train, lam=model.lam, warm_start=start)
        print(f"{name} start: {len(fit.history)} iterations, objective {fit.objective:.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
