"""The point models that a `ResidualEnsemble` blends by default. They read encoded tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from ...storage.format import StoredEstimator
from ...support.aliases import Floats
from ...support.jobs import for_chunks
from ..models.handling import fit_model, set_seed

_KERNEL_FEATURES = 300


def _complete(categorical: Sequence[int]) -> ColumnTransformer:
    """One-hot encode categories. Fill gaps in numbers, mark those gaps, and standardize."""
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    filled = SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True)
    numbers = make_pipeline(filled, StandardScaler())
    return ColumnTransformer([("categories", one_hot, list(categorical))], remainder=numbers)


def _boosting(X: Floats, y: Floats, categorical: Sequence[int]) -> Any:
    return HistGradientBoostingRegressor(
        # Effects on amounts and counts tend to multiply, which the log link captures.
        loss="poisson" if y.min() >= 0 and y.max() > 0 else "squared_error",
        max_iter=200,
        max_leaf_nodes=int(np.clip(len(y) // 80, 6, 31)),
        min_samples_leaf=10,
        max_features=0.5,
        categorical_features=list(categorical) or None,
        early_stopping=False,
    )


def _extra_trees(X: Floats, y: Floats, categorical: Sequence[int]) -> Pipeline:
    leaf = max(2, len(y) // 10_000)  # Keeps the model's size bounded.
    trees = ExtraTreesRegressor(40, min_samples_leaf=leaf, max_features=0.5)
    return make_pipeline(_complete(categorical), trees)


def _ridge(X: Floats, y: Floats, categorical: Sequence[int]) -> Pipeline:
    return make_pipeline(_complete(categorical), RidgeCV(np.logspace(-3, 4, 15)))


def _kernel_ridge(X: Floats, y: Floats, categorical: Sequence[int]) -> Pipeline:
    kernel = Nystroem(gamma=0.5 / X.shape[1], n_components=min(_KERNEL_FEATURES, len(y)))
    return make_pipeline(_complete(categorical), kernel, Ridge(alpha=0.1))


BUILDERS: dict[str, Callable[[Floats, Floats, Sequence[int]], Any]] = {
    "boosting": _boosting,
    "extra trees": _extra_trees,
    "ridge": _ridge,
    "kernel ridge": _kernel_ridge,
}


class PointModel(RegressorMixin, StoredEstimator, stored_as="PointModel"):
    """One of `BUILDERS`, sized for its training rows and indifferent to the units of y."""

    def __init__(
        self, kind: str, categorical: Sequence[int], random_state: int | None = None
    ) -> None:
        self.kind = kind
        self.categorical = categorical
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> "PointModel":
        """Fit to y in units of its standard deviation."""
        self.scale_ = y.std() or 1.0
        self.empty_ = np.isnan(X).all(axis=0)
        model = BUILDERS[self.kind](X, y, self.categorical)
        set_seed(model, self.random_state)
        weights = None if sample_weight is None else sample_weight / sample_weight.mean()
        self.model_ = fit_model(model, self._usable(X), y / self.scale_, weights, {})
        # A log link can overshoot wildly. The other models may extrapolate.
        linked = getattr(model, "loss", None) == "poisson"
        self.ceiling_ = y.max() if linked else np.inf
        one_hot = np.nan_to_num(X[:, list(self.categorical)]).max(axis=0).sum()
        self.row_cells_ = _KERNEL_FEATURES + X.shape[1] + int(one_hot)
        return self

    def _usable(self, X: Floats) -> Floats:
        """Blank the columns that had no value at all in training."""
        return np.where(self.empty_, 0.0, X) if self.empty_.any() else X

    def predict(self, X: Floats) -> Floats:
        """Predict in the units of y."""
        points = np.empty(len(X))

        def fill(rows: slice) -> None:
            points[rows] = self.model_.predict(self._usable(X[rows]))

        for_chunks(fill, len(X), self.row_cells_)
        return np.minimum(points * self.scale_, self.ceiling_)
