"""What solvers share under the absolute loss. Their objective is

    Σ |x − b_user − b_item − M|  +  ½ damping · ‖b‖²  +  2 λ ‖W_user^½ M W_item^½‖_*

whose last term, for balanced factors, is Sheen's λ (‖A‖² + ‖B‖²).
"""

from dataclasses import replace

import numpy as np

from sparkfastals.engines.base import SIDES
from sparkfastals.solvers.shared import factored, residuals
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.entrywise import ClippedResiduals
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.solvers.shared.sweeps import sweep

_TIE = 1e-4  # a residual smaller than this counts as only partly of its sign
_FAINT = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # shares of the first singular value


class AbsoluteLoss(Solver):
    loss_power = 1
    lam_power = 0

    @classmethod
    def null_fit(cls, problem: Problem, exact: bool = False) -> tuple[Factors, float]:
        """λ_max is half the norm of the residuals' signs; with ties, the true one may be less."""
        factors = zeros = problem.zeros()
        for smoothing in (*np.geomspace(1.0, 0.01, 12 if exact else 3), 0.0):
            factors = refit_biases(problem, factors, smoothing)
        with problem.data.view(ClippedResiduals(factors, _TIE)) as signs:
            tol, steps = (1e-6, 200) if exact else (0.05, 4)
            norm = residuals.residual_norm(replace(problem, data=signs), zeros, tol, steps)[0]
        return factors, norm / _TIE / 2

    def finish(self, factors: Factors) -> tuple[Factors, float]:
        """There is no threshold in closed form, so drop the faint directions that hardly help."""
        factors, d = factored.tidy(self.problem, factors)
        ranks = sorted({len(d), *(int(np.sum(d > share * d.max(initial=0))) for share in _FAINT)})
        costs = [self.objective(factors.leading(r), d[:r]) for r in ranks]
        entries, tol = self.problem.entries, min(self.problem.options.tolerance, 1e-4)
        slack = tol * min(*costs, entries) + entries * float(np.finfo(self.problem.dtype).eps)
        best = int(np.argmax(np.array(costs) <= min(costs) + slack))
        return factors.leading(ranks[best]), costs[best]

    def has_converged(self, history: list[float], tol: float) -> bool:
        """A gross error adds a constant to the objective, which must not loosen the tolerance."""
        excess = max(history[-1] - self.problem.entries, 0.0) if history else 0.0
        return super().has_converged([value - excess for value in history], tol)

    def objective(self, factors: Factors, d: np.ndarray) -> float:
        absolute = float(residuals.row_sums(self.problem.data, factors)[:, 2].sum())
        return absolute + factored.penalties(self.problem, factors, self.nuclear_weight, d)


def refit_biases(problem: Problem, factors: Factors, smoothing: float) -> Factors:
    """The users' biases and then the items', each given all the rest."""
    for side in SIDES if problem.damping is not None else ():
        factors, _ = sweep(problem, factors, side, None, 3 if smoothing else 1, smoothing)
    return factors


def fit_rows(problem: Problem, factors: Factors, side: int, lam: float) -> Factors:
    """The best factor and biases of one side, given the other."""
    for smoothing in (*np.geomspace(1.0, 1e-4, 9), 0.0):
        factors, _ = sweep(problem, factors, side, 2 * lam, 20, smoothing)
    return factors
