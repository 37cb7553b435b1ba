"""Where a pickled `SoftImputer` of release 0.1 looks for this class."""

from sparkfastals.api.imputing import Imputation

__all__ = ["Imputation"]
