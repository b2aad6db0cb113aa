"""Fit the models of a cross-conformal regressor, and score each row without its own target."""

from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, LeaveOneOut, check_cv

from ..ensembles.forests.out_of_bag import check_out_of_bag
from ..ensembles.models.handling import fit_model, unfitted_copy
from ..ensembles.reader import Reader
from ..estimates.requests import unit_of
from ..families.base import Rule
from ..support.aliases import Floats, Ints, Params, Seed, Table
from ..support.jobs import run_jobs
from ..tables.containers import take_rows
from ..tables.labelled import subset
from .cross import FoldCalibration, OutOfBagCalibration
from .cross_points import CentralModel, Points, PointSource
from .method import Method


def make_folds(cv: Any, X: Table, y: Floats, groups: Any, seed: Seed) -> list[tuple[Ints, Ints]]:
    """Return MAPIE's folds, provided that they hold every row out exactly once."""
    if isinstance(cv, str) or (isinstance(cv, Integral) and int(cv) < 2 and cv != -1):
        raise ValueError(
            f"Invalid cv: {cv!r}. Pass a number of folds (at least 2), -1 for leave-one-out, a "
            "scikit-learn splitter, or 'oob'."
        )
    if cv is None or isinstance(cv, Integral):
        cv = LeaveOneOut() if cv == -1 else KFold(cv or 5, shuffle=True, random_state=seed)
    folds = [(np.asarray(a), np.asarray(b)) for a, b in check_cv(cv).split(X, y, groups)]
    held_out = np.sort(np.concatenate([test for _, test in folds]))
    overlap = any(np.isin(test, train).any() for train, test in folds)
    if overlap or not np.array_equal(held_out, np.arange(len(y))):
        raise ValueError(
            "cv must hold every row out exactly once, or the guarantee does not apply. Use a "
            "splitter such as KFold or GroupKFold."
        )
    return folds


@dataclass(frozen=True)
class CrossFit:
    """The rows and settings of one `fit_conformalize`."""

    X: Table
    y: Floats
    weights: Floats | None
    fit_params: Params
    predict_params: Params
    ensemble: Any
    rule: Rule
    alphas: tuple[Fraction, ...]
    central_estimator: Any
    fit_central: bool
    n_jobs: int | None

    def _fit_on(self, rows: Ints) -> tuple[Method, PointSource]:
        """Return the method and the point model of some rows."""
        data = subset(self.X, self.y, self.weights, self.fit_params, rows)
        ensemble = fit_model(unfitted_copy(self.ensemble), *data)
        reader = Reader(ensemble, self.predict_params, self.n_jobs)
        unit = reader.unit or unit_of(data[1].min(), data[1].max())
        method = Method(self.rule, self.alphas, reader, unit).checked()
        if (central := self.central_estimator) is None:
            return method, method
        if self.fit_central:
            central = fit_model(unfitted_copy(central), *data)
        return method, CentralModel(central, self.predict_params)

    def _fit_fold(self, train: Ints, test: Ints) -> tuple[Method, Any, Floats, float]:
        method, points = self._fit_on(train)
        X, y = take_rows(self.X, test), self.y[test]
        # MAPIE weighs the folds of a central estimator alike.
        loss = np.abs(y - points.points(X)).mean() / 2 if self.central_estimator is None else 1.0
        return method, points, method.score_rows(X, y), loss

    def by_folds(
        self, mode: str, folds: list[tuple[Ints, Ints]], verbose: int
    ) -> tuple[FoldCalibration, Points]:
        """Fit a model for each fold, and for "base" one more on all rows."""
        fitted = run_jobs(self._fit_fold, folds, self.n_jobs, verbose, "Folds")
        methods, models, fold_scores, losses = map(list, zip(*fitted, strict=True))
        held_out = [test for _, test in folds]
        scores = np.concatenate(fold_scores, axis=-1)[..., np.argsort(np.concatenate(held_out))]
        if mode != "base":
            calibration = FoldCalibration(mode, methods[0], scores, methods, held_out)
            return calibration, Points(models, np.array(losses))
        method, model = self._fit_on(np.arange(len(self.y)))
        return FoldCalibration(mode, method, scores, methods, held_out), Points([model])

    def out_of_bag(self, mode: str) -> tuple[OutOfBagCalibration, Points]:
        """Fit one bagged model on all rows."""
        check_out_of_bag(self.ensemble, self.X)
        method, model = self._fit_on(np.arange(len(self.y)))
        return OutOfBagCalibration.of(mode, method, self.X, self.y), Points([model])
