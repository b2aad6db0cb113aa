"""Present predictions that are already stored in columns of X as a trained model."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import as_table, is_frame
from mapie_uacqr.data.tables.validation import as_column
from mapie_uacqr.storage.format import StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.settings import as_quantiles
from mapie_uacqr.utils.user_warnings import warn_user

#: Advice that is appended to errors and warnings about how a trained model's outputs are read.
HOW_TO_DECLARE = (
    "To declare what a model's outputs mean, put them in columns of X, and pass "
    "FromColumns('mean', std='sd') or FromColumns('median', quantiles={0.1: 'p10', 0.9: 'p90'})."
)


def _read_column(X: Table, column: Any) -> Floats:
    """Return one column of X as floats, selected by name or by position.

    An integer is a position, unless X has integer column names.
    """
    names = list(X.columns) if is_frame(X) else []
    width = X.shape[1] if len(X.shape) == 2 else 0
    is_position = isinstance(column, Integral) and not any(isinstance(n, Integral) for n in names)
    if column not in names and not (is_position and 0 <= int(column) < width):
        has = f"the columns {names}" if names else f"{width} columns without names"
        raise ValueError(
            f"FromColumns reads the column {column!r}, and X has {has if width else 'no columns'}. "
            "Pass X as a table with that column."
        )
    position = names.index(column) if column in names else column
    if isinstance(column, Integral) and position != column and 0 <= int(column) < width:
        warn_user(
            f"FromColumns reads the column named {column}, at position {position}. In the same "
            f"table without names, it would read the column {names[int(column)]!r}. Give the "
            "columns names that are strings."
        )
    values = X.iloc[:, position] if hasattr(X, "iloc") else X[:, position]
    dense = values.toarray() if hasattr(values, "toarray") else values
    return as_column(dense, f"The column {column!r} of X", X.shape[0])


class FromColumns(StoredEstimator, stored_as="FromColumns"):
    """A trained model that reads its predictions from columns of X.

    Pass it to a regressor with `prefit=True` to calibrate predictions that were made elsewhere: in
    a forecaster's backtest, by a model in another language, or by a service. The other columns of
    X are used as features for modelling the prediction errors.

    Parameters
    ----------
    point : str or int
        The column of the point predictions: its name, or its position if X has no integer column
        names.
    lower, upper : str or int, default=None
        The columns of a lower and an upper quantile, if there are some. They are taken as the ends
        of the interval at the highest confidence level.
    quantiles : dict from float to str or int, default=None
        The columns of any quantiles, such as `{0.1: "p10", 0.9: "p90"}`, which may cross. They
        define the model's predictive distribution. If 0.5 is not listed, `point` is the median.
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
        """Do nothing. The method exists so that this model can be the last step of a Pipeline.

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
        """Read the predictions from the columns of X.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            A table that contains the columns of predictions.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,), or (n_samples, 3)
            The point predictions. If `lower` and `upper` are set, the three columns are the lower
            quantile, the upper quantile and the point prediction, as in MAPIE.
        """
        X = as_table(X)
        has_ends = self.lower is not None or self.upper is not None
        if has_ends + (self.quantiles is not None) + (self.std is not None) > 1:
            raise ValueError("FromColumns has two spreads. Pass just quantiles, std, or both ends.")
        if self.lower is None and self.upper is None:
            return _read_column(X, self.point)
        if self.lower is None or self.upper is None:
            raise ValueError(
                "FromColumns has only one quantile. Pass both lower and upper, or none."
            )
        return np.column_stack(
            [_read_column(X, each) for each in (self.lower, self.upper, self.point)]
        )


def read_spread_columns(model: FromColumns, X: Table) -> Floats:
    """Return the columns of X that describe the spread of the predictive distribution.

    The shape is (n_rows, n_quantiles) if `model.quantiles` is set. Otherwise the result is the
    column `model.std`, of shape (n_rows, 1).
    """
    if model.quantiles is None:
        if ((stds := _read_column(X, model.std)) < 0).any():
            raise ValueError(
                f"The column {model.std!r} has negative values, so it is no standard deviation. "
                "Convert a log-variance v with exp(v / 2)."
            )
        return stds[:, None]
    if not isinstance(model.quantiles, Mapping) or set(as_quantiles(list(model.quantiles))) == {
        0.5
    }:
        raise ValueError(
            f"Invalid quantiles: {model.quantiles!r}. Pass a dict from each quantile to its "
            "column, with more than the median."
        )
    return np.column_stack([_read_column(X, column) for column in model.quantiles.values()])
