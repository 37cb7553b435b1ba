"""The solver behind each method's name."""

import importlib

from sparkfastals.options import METHODS, FitOptions
from sparkfastals.solvers.shared.base import Solver


def solver_for(options: FitOptions) -> type[Solver]:
    module, name = (
        "implicit.ImplicitAls" if options.implicit else METHODS[options.method].solver
    ).split(".")
    kind = getattr(importlib.import_module(f"sparkfastals.solvers.{module}"), name)
    return kind.for_loss(options.robust)
