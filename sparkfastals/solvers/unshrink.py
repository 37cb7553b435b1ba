"""Undoing the shrinkage by least squares (Mazumder et al., (25) and (26))."""

from dataclasses import replace

import numpy as np

from sparkfastals.engines.base import USERS
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Factors, Problem

_MOST_STEPS = 200


def with_core(factors: Factors, core: np.ndarray) -> Factors:
    """A · core · Bᵀ."""
    return replace(factors, a=tall.times(factors.a, core))


def best_core(problem: Problem, factors: Factors, full: bool) -> np.ndarray:
    """The matrix C, diagonal unless `full`, for which A C Bᵀ fits the entries best.

    By conjugate gradients from the identity, one job a step. The preconditioner is the Hessian
    that the problem would have if users and items met independently.
    """
    core = np.eye(factors.rank)
    if factors.rank == 0:
        return core
    mask = np.ones_like(core) if full else np.eye(factors.rank)
    pairs = zip((factors.a, factors.b), problem.counts, strict=True)
    users, items = (_inverse(tall.cross(x, x, counts) * mask) for x, counts in pairs)

    def descent(at: np.ndarray) -> np.ndarray:
        pull = residuals.product(problem.data, with_core(factors, at), USERS).value
        return tall.cross(factors.a, pull) * mask

    def preconditioned(gradient: np.ndarray) -> np.ndarray:
        return problem.entries * (users @ gradient @ items)

    at_zero, gradient = descent(0 * core), descent(core)
    close = max(1e-18, (100 * float(np.finfo(problem.dtype).eps)) ** 2)
    enough = close * np.vdot(at_zero, preconditioned(at_zero))
    direction = preconditioned(gradient)
    size = np.vdot(gradient, direction)
    for _ in range(_MOST_STEPS):
        if size <= enough:
            break
        length = np.abs(direction).max()  # a short direction would be lost in the subtraction
        bend = (at_zero - descent(direction / length)) * length
        if (curvature := np.vdot(direction, bend)) <= 0:
            break
        core, gradient = core + size / curvature * direction, gradient - size / curvature * bend
        previous, size = size, np.vdot(gradient, preconditioned(gradient))
        direction = preconditioned(gradient) + size / previous * direction
    return core


def _inverse(gram: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that does not mistake a short column for a dependent one."""
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    sizes = lengths * lengths[:, None]
    return np.linalg.pinv(gram / sizes, 1e-10, hermitian=True) / sizes
