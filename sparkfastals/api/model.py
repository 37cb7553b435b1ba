"""`Model` and `load`. A method imports what it needs, so that predicting never loads numba."""

import os
from dataclasses import fields
from typing import Any, Literal

import numpy as np

from sparkfastals.api.keywords import ReadKeywords, Unpack
from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.model import storage
from sparkfastals.model.data import ModelData
from sparkfastals.model.display import summary_html
from sparkfastals.options import EngineOptions, check_choice, split_keywords
from sparkfastals.scoring import intervals
from sparkfastals.scoring.predictions import predict_positions


class Model(ModelData):
    """A completed matrix, as `fit` and `load` return it.

    The prediction for user u and item i is::

        mean + bias[u] + bias[i] + scale[u] · scale[i] · (factors[u] · factors[i])

    limited to `clip` if that was set. An unknown id has a bias and factors of zero.

    Attributes
    ----------
    user_ids, item_ids : ndarray
        The ids, as integers or strings, in the order of the rows of `u` and `v`.
    u, d, v : ndarray of shapes (users, rank), (rank,) and (items, rank)
        The SVD of the low-rank part, with d positive and falling.
    rank, lam, objective, history, converged
        The rank found, the λ used, the final objective, the objective at each iteration, and
        whether the tolerance was met.
    """

    def predict(self, users: Any, items: Any) -> np.ndarray:
        """Predict the rating of each (user, item) pair.

        Parameters
        ----------
        users, items : sequence of ids, or one id
            Of equal length; a single id is paired with every id of the other side.

        Returns
        -------
        ndarray of float64, of shape (pairs,)
            Where an id is unknown: the mean, plus the bias of the other id if that is known.
        """
        return predict_positions(self, *self._positions(users, items))

    def predict_interval(
        self, users: Any, items: Any, level: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of an interval for a new rating of each pair.

        Only a model from `method="bayes"` has them. `level` is the share of ratings that they hold.
        """
        return intervals.bounds(self, *self._positions(users, items), level)

    def _positions(self, users: Any, items: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = ids.lookup_sorted(self.users.ids, users, "user id")
        columns = ids.lookup_sorted(self.items.ids, items, "item id")
        if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
            raise InputError(
                f"There are {len(rows):,} users and {len(columns):,} items. Pass one item for "
                "each user, or a single id on one side."
            )
        rows, columns = np.broadcast_arrays(rows, columns)
        return rows, columns

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        exclude: Any = None,
        *,
        items: Any = None,
        min_count: int | None = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """Each user's k best items.

        Parameters
        ----------
        users : sequence of ids, one id, or a Spark DataFrame of one column, optional
            By default all. An unknown user gets the items with the highest bias or, from an
            implicit model, the most popular.
        k : int, default 10
            A user gets fewer where fewer remain.
        exclude : anything that `fit` takes, optional
            Pairs to leave out, such as the training data. `options` say how to read it. If it has
            the columns that the model was fitted with, those are used.
        items : sequence of ids, or a Spark DataFrame of one column, optional
            Rank only these, such as what is in stock.
        min_count : int, optional
            Rank only the items with at least so many ratings in training. Unless it is given,
            there is a warning when items with few ratings crowd the lists.

        Returns
        -------
        pyarrow.Table, or a Spark DataFrame if `users`, `exclude` or `items` is one
            Of user, item, rank (from 1) and score, which is the prediction. Items are ranked
            before clipping, and the lower id wins a tie.
        """
        from sparkfastals.api.recommending import recommend

        return recommend(self, users, k, exclude, options, items, min_count)

    def similar_items(
        self, items: Any = None, k: int = 10, *, among: Any = None, min_count: int | None = None
    ) -> Any:
        """For each of `items`, the k others whose factors point most alike.

        Parameters
        ----------
        items : sequence of ids, one id, or a Spark DataFrame of one column, optional
            By default all.
        k : int, default 10
        among : sequence of ids, or a Spark DataFrame of one column, optional
            List only these, such as what is in stock.
        min_count : int, optional
            List only the items with at least so many ratings in training. By default that is 5,
            or fewer if it takes that to find k, and items known by their features are listed too.

        Returns
        -------
        pyarrow.Table, or a Spark DataFrame if `items` or `among` is one
            Of item, similar, rank and score, which is a cosine.
        """
        from sparkfastals.api.recommending import similar

        return similar(self, "items", items, k, among, min_count)

    def similar_users(
        self, users: Any = None, k: int = 10, *, among: Any = None, min_count: int | None = None
    ) -> Any:
        """As `similar_items`, for users. The first column is `user`."""
        from sparkfastals.api.recommending import similar

        return similar(self, "users", users, k, among, min_count)

    def fold_in(
        self,
        data: Any = None,
        side: Literal["users", "items"] = "users",
        *,
        features: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> "Model":
        """A new model that also has the users of `data`, found without a refit.

        Parameters
        ----------
        data : anything that `fit` takes
            All the ratings of each such user: one whom the model has already is replaced.
            `options` say how to read it.
        side : {"users", "items"}, default "users"
            The side to add to. The other stays fixed.
        features : path or table, optional
            For a model that was fitted with this side's features: those of the ids in
            `data`, except where the model knows an id by its features alone.
            An id with features and no ratings is added too, so `data` may be left out.
        """
        from sparkfastals.api.features import later_features
        from sparkfastals.api.inputs import as_fitted
        from sparkfastals.api.observing import ingested
        from sparkfastals.io.options import ReadOptions
        from sparkfastals.scoring.folding import NAMES, fold_in, with_unrated

        check_choice("side", side, NAMES)
        reading, engine = split_keywords(options, ReadOptions, EngineOptions)
        given = None if features is None else later_features(self, features, side, reading)
        model = self if given is None else with_unrated(self, side, given)
        if data is None and given is not None:
            return model
        reading = as_fitted(self, reading)
        with ingested(data, reading, engine, events=self.kind.reads_events) as blocks:
            return fold_in(model, blocks, NAMES.index(side), given)

    def complete(self, data: Any = None, *, new_rows: bool | None = None) -> Any:
        """A copy of `data` with each gap filled, and each observed value as it was.

        Parameters
        ----------
        data : ndarray, scipy.sparse or pandas DataFrame, optional
            An array has a column for each of `item_ids`. A DataFrame is matched by its labels,
            and keeps them. Without `data`, every cell is predicted.
        new_rows : bool, optional
            Whether the rows are new users, to be folded in. By default those are the rows with
            unknown labels, or all rows of an array that has not one for each of `user_ids`.
        """
        from sparkfastals.scoring.completing import complete

        return complete(self, data, new_rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a folder at a path or URI, replacing a model that is there."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return (
            f"<sparkfastals.Model {self.options.method}: {self.users.rows:,} users × "
            f"{self.items.rows:,} items, rank {self.rank}, λ = {self.lam:.4g}>"
        )

    def _repr_html_(self) -> str:
        return summary_html(self)


def as_model(data: ModelData) -> Model:
    return Model(**{field.name: getattr(data, field.name) for field in fields(data)})


def open_model(given: Any, name: str = "The model", parted: bool = False) -> Model:
    """A model, or the one at a path. With `parted`, a side that is stored in parts stays there."""
    if isinstance(given, str | os.PathLike):
        given = storage.load(given, parted)
    if not isinstance(given, ModelData):
        raise InputError(
            f"{name} is a {type(given).__name__}. Pass a model from fit or load, or its path."
        )
    return given if isinstance(given, Model) else as_model(given)


def load(path: storage.Path) -> Model:
    """Open a saved model, or the published version of a store, from a local path or a URI.

    Nothing in it is ever run as code.
    """
    return as_model(storage.load(path))
