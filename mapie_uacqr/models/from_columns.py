"""Predictions that exist already, as a trained model."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import as_table, is_frame
from mapie_uacqr.data.tables.validation import as_column
from mapie_uacqr.storage.format import StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.settings import as_quantiles


def _read(X: Table, column: Any) -> Floats:
    """Return a column by its name. A number is a position, unless numbers name columns."""
    names = list(X.columns) if is_frame(X) else []
    width = X.shape[1] if len(X.shape) == 2 else 0
    is_position = isinstance(column, Integral) and not any(isinstance(n, Integral) for n in names)
    if column not in names and not (is_position and 0 <= int(column) < width):
        has = f"the columns {names}" if names else f"{width} columns without names"
        raise ValueError(
            f"FromColumns reads the column {column!r}, and X has {has if width else 'no columns'}. "
            "Pass X as a table with that column."
        )
    at = names.index(column) if column in names else column
    values = X.iloc[:, at] if hasattr(X, "iloc") else X[:, at]
    dense = values.toarray() if hasattr(values, "toarray") else values
    return as_column(dense, f"The column {column!r} of X", X.shape[0])


class FromColumns(StoredEstimator, stored_as="FromColumns"):
    """A trained model that reads its predictions from columns of X.

    With `prefit=True`, it lets a regressor calibrate a forecaster's backtest, a model in another
    language, or a service. The other columns of X are features of the errors.

    Parameters
    ----------
    point : str or int
        The column of the point predictions: its name, or its position if no number names one.
    lower, upper : str or int, default=None
        The columns of a lower and an upper quantile, if there are some. They count as the ends of
        the highest confidence level.
    quantiles : dict from float to str or int, default=None
        The columns of any quantiles, such as `{0.1: "p10", 0.9: "p90"}`, which may cross. They
        are the model's own distribution, with `point` as the median if they lack that.
    std : str or int, default=None
        The column of a standard deviation, for a normal distribution around `point`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"forecast": rng.uniform(50, 99, 400), "step": rng.integers(1, 4, 400)})
    >>> y = rng.normal(X["forecast"], X["step"])
    >>> trained = FromColumns("forecast")
    >>> model = ConformalizedQuantileRegressor(trained, prefit=True, method="uacqr-p")
    >>> model.conformalize(X[:390], y[:390]).predict_frame(X[390:]).shape
    (10, 3)
    """

    def __init__(
        self,
        point: str | int,
        *,
        lower: str | int | None = None,
        upper: str | int | None = None,
        quantiles: Mapping[float, str | int] | None = None,
        std: str | int | None = None,
    ) -> None:
        self.point = point
        self.lower = lower
        self.upper = upper
        self.quantiles = quantiles
        self.std = std

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Table = None, y: Any = None) -> "FromColumns":
        """Do nothing, so that a Pipeline can end in it.

        Parameters
        ----------
        X, y : array-like, default=None
            Ignored.

        Returns
        -------
        self : object
            The same model.
        """
        return self

    def predict(self, X: Table) -> Floats:
        """Read the predictions.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            Rows that hold them.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,), or (n_samples, 3)
            The points. With both ends, the columns are lower, upper and point, as in MAPIE.
        """
        X = as_table(X)
        has_ends = self.lower is not None or self.upper is not None
        if has_ends + (self.quantiles is not None) + (self.std is not None) > 1:
            raise ValueError("FromColumns has two spreads. Pass just quantiles, std, or both ends.")
        if self.lower is None and self.upper is None:
            return _read(X, self.point)
        if self.lower is None or self.upper is None:
            raise ValueError(
                "FromColumns has only one quantile. Pass both lower and upper, or none."
            )
        return np.column_stack([_read(X, each) for each in (self.lower, self.upper, self.point)])


def spread_of(model: FromColumns, X: Table) -> Floats:
    """Read the column of each of the `quantiles`, or else the standard deviations."""
    if model.quantiles is None:
        if ((deviations := _read(X, model.std)) < 0).any():
            raise ValueError(
                f"The column {model.std!r} has negative values, so it is no standard deviation. "
                "Convert a log-variance v with exp(v / 2)."
            )
        return deviations[:, None]
    if not isinstance(model.quantiles, Mapping) or set(as_quantiles(list(model.quantiles))) == {
        0.5
    }:
        raise ValueError(
            f"Invalid quantiles: {model.quantiles!r}. Pass a dict from each quantile to its "
            "column, with more than the median."
        )
    return np.column_stack([_read(X, column) for column in model.quantiles.values()])
