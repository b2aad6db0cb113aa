"""Fit the models of a cross-conformal regressor, and score each row without its own target."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...ensembles.base import cells_per_row
from ...ensembles.models.copies import unfitted_copy
from ...ensembles.models.handling import fit_model
from ...ensembles.models.sampling import fit_on_rows
from ...ensembles.reader import Reader
from ...ensembles.wrapping import Recipe
from ...estimates.requests import Estimates, Request, mean_of
from ...estimates.unit import unit_of
from ...families.base import Rule
from ...support.aliases import Floats, Ints, Params
from ...support.jobs import for_chunks, run_jobs
from ...tables.containers import take_rows
from ...tables.labelled import take_params
from ...tables.sample import Sample
from ..method import Method, listed_quantiles
from .calibration import FoldCalibration, OutOfBagCalibration
from .folds import Fold, teams_of
from .points import CentralModel, Points, PointSource


class _FittedFold(NamedTuple):
    method: Method
    central: PointSource
    #: Of the held-out rows: shape (n_levels, 3, n_rows).
    scores: Floats
    #: The pinball loss at each of `listed_quantiles`.
    losses: Floats


@dataclass(frozen=True)
class CrossFit:
    """The rows and settings of one `fit_conformalize`."""

    data: Sample
    predict_params: Params
    recipe: Recipe
    rule: Rule
    alphas: tuple[Fraction, ...]
    central_estimator: Any
    fit_central: bool
    n_jobs: int | None

    def _fit(self, sample: Sample) -> tuple[Method, PointSource]:
        """Return the method and the point model of some rows, as they are to be stored."""
        reader = Reader(self.recipe.fit(sample), self.predict_params, self.n_jobs)
        method = Method(
            self.rule, self.alphas, reader, reader.unit or unit_of(sample.y.min(), sample.y.max())
        )
        method = method.checked().without_rows(len(self.data.y))
        if (central := self.central_estimator) is None:
            return method, method
        if self.fit_central:
            central = fit_model(unfitted_copy(central), sample)
        return method, CentralModel(central, method.reader.params)

    def _read(self, method: Method, rows: Ints, request: Request) -> Estimates:
        return method.with_params(self.predict_params).reader.read_rows(self.data.X, rows, request)

    def _in_chunks(self, method: Method, n_rows: int, job: Callable[[slice], None]) -> None:
        cells = cells_per_row(self.data.X, method.request, method.reader.n_members)
        for_chunks(job, n_rows, cells, method.reader.n_threads)

    def _points(self, fitted: tuple[Method, PointSource], rows: Ints) -> Floats:
        method, central = fitted
        if central is not method and self.fit_central:
            central.points(take_rows(self.data.X, rows))  # It must take these rows too.
        params = take_params(self.predict_params, rows, len(self.data.y))
        return method.with_params(params).points(take_rows(self.data.X, rows))

    def _fit_fold(self, train: Ints, test: Ints) -> _FittedFold:
        (method, central), others = fit_on_rows(self._fit, self._points, self.data, train)
        y, quantiles = self.data.y[test], listed_quantiles(self.alphas)
        scores, estimated = (
            np.empty((len(self.alphas), 3, len(y))),
            np.full((len(y), len(quantiles)), np.nan),
        )
        estimated[:, -1] = others[
            np.setdiff1d(np.arange(len(self.data.y)), train).searchsorted(test)
        ]

        def fill(part: slice) -> None:
            estimates = self._read(method, test[part], method.request)
            scores[..., part] = method.scores_of(estimates, y[part])
            for column, quantile in enumerate(quantiles[:-1]):
                if quantile in method.request.quantiles:
                    estimated[part, column] = estimates.in_units_of_y(estimates.typical(quantile))

        self._in_chunks(method, len(test), fill)
        errors = y[:, None] - estimated
        losses = (errors * (np.array(quantiles) - (errors < 0))).mean(axis=0)
        return _FittedFold(method, central, scores, losses)

    def _team_scores(self, methods: list[Method], rows: Ints) -> Floats:
        """Score rows by the mean estimates of the models that held them out."""
        scores = np.empty((len(self.alphas), 3, len(rows)))

        def fill(part: slice) -> None:
            estimates = mean_of([self._read(each, rows[part], each.request) for each in methods])
            scores[..., part] = methods[0].scores_of(estimates, self.data.y[rows[part]])

        self._in_chunks(methods[0], len(rows), fill)
        return scores

    def by_folds(
        self, mode: str, folds: list[Fold], verbose: int
    ) -> tuple[FoldCalibration, Points]:
        """Fit a model for each fold, and for "base" one more on all rows."""
        fitted = run_jobs(self._fit_fold, folds, self.n_jobs, verbose, "Folds")
        methods, teams = [fold.method for fold in fitted], teams_of(folds)
        scores = np.empty((len(self.alphas), 3, len(self.data.y)))
        for (_, test), fold in zip(folds, fitted, strict=True):
            scores[..., test] = fold.scores
        for team, rows in teams.items():
            if len(team) > 1:
                scores[..., rows] = self._team_scores([methods[fold] for fold in team], rows)
        scored = np.sort(np.concatenate(list(teams.values())))
        losses = np.array([fold.losses for fold in fitted])
        if mode == "base":
            method, central = self._fit(self.data)
            points = Points([central])
        else:
            # MAPIE weighs the folds of a central estimator alike.
            weighing = losses[:, -1] if self.central_estimator is None else np.ones(len(folds))
            method, points = methods[0], Points([fold.central for fold in fitted], weighing)
        held_out: list[Ints] = [scored.searchsorted(rows) for rows in teams.values()]
        centrals = [fold.central.model for fold in fitted if isinstance(fold.central, CentralModel)]
        return FoldCalibration(
            mode, method, scores[..., scored], methods, list(teams), held_out, losses, centrals
        ), points

    def out_of_bag(self, mode: str) -> tuple[OutOfBagCalibration, Points]:
        """Fit one bagged model on all rows."""
        method, central = self._fit(self.data)
        calibration = OutOfBagCalibration.of(
            mode, method.with_params(self.predict_params), self.data.X, self.data.y
        )
        return calibration, Points([central])
