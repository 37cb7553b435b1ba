"""Sheen's coordinate descent, CD-L2 and CD-L1.

The paper updates one column of both factors at a time, which would take thousands of Spark jobs.
Here each row sweeps all of its coordinates inside the kernel, so a half-step is one job.
"""

from typing import ClassVar

import numpy as np

from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.solvers.shared import factored
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.solvers.shared.robust import AbsoluteLoss
from sparkfastals.solvers.shared.sweeps import sweep

_SWEEPS = 3
_STEPS_A_DECADE = 8  # of the smoothing, which starts at one typical deviation of a rating


class CdL2(Solver):
    smoothing: ClassVar[float | None] = None

    def start(self, warm: Factors, rank: int) -> Factors:
        return self.eased_start(warm, rank)

    def step(self, factors: Factors, iteration: int) -> tuple[Factors, float]:
        return self._alternate(factors, self.smoothing)

    def _alternate(self, factors: Factors, smoothing: float | None) -> tuple[Factors, float]:
        problem, ridge = self.problem, self.nuclear_weight
        factors, _ = sweep(problem, factors, USERS, ridge, _SWEEPS, smoothing)
        factors, loss = sweep(problem, factors, ITEMS, ridge, _SWEEPS, smoothing)
        factors, d = factored.balance(problem, factors)
        return factors, loss + factored.penalties(problem, factors, ridge, d)


class CdL1(AbsoluteLoss, CdL2):
    smoothing = 0.0

    def start(self, warm: Factors, rank: int) -> Factors:
        """Approach on a smoothed loss: exact steps stick at the first corner that they reach."""
        factors = factored.widen(self.problem, warm, rank, self.nuclear_weight)
        least = np.clip(self.problem.options.tolerance**0.5, 1e-6, 0.1)
        for smoothing in np.geomspace(1.0, least, round(-np.log10(least) * _STEPS_A_DECADE)):
            factors, _ = self._alternate(factors, smoothing)
        return factors
