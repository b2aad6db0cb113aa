"""Fit the models of a cross-conformal regressor, and score each row by a model without it."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal.base import score_fields
from mapie_uacqr.conformal.cross.calibration import (
    FoldCalibration,
    OutOfBagCalibration,
    PointAggregator,
)
from mapie_uacqr.conformal.cross.folds import rows_by_fold_set
from mapie_uacqr.conformal.fitted_method import FittedMethod, listed_quantiles
from mapie_uacqr.conformal.plausibility import check_points
from mapie_uacqr.conformal.scoring import Scores, score_rows
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.rows.duplicates import check_duplicates
from mapie_uacqr.data.rows.serial_correlation import check_serial_correlation
from mapie_uacqr.data.rows.splitter import Fold, Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import row_independent_params
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.data.target.windows import check_overlapping_windows
from mapie_uacqr.ensembles.forests.base import as_bagged
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.recipe import Recipe
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.loss import pinball_loss
from mapie_uacqr.estimates.requests import Estimates, Request, average_estimates
from mapie_uacqr.methods.base import Method
from mapie_uacqr.models.fitting import fit_seeded_copy
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.models.sampling import explaining_fold_errors, fit_on_rows
from mapie_uacqr.utils.aliases import Floats, Ints, Params
from mapie_uacqr.utils.jobs import run_jobs
from mapie_uacqr.utils.user_warnings import warn_user

#: Residuals are tested for serial correlation only if the folds are shuffled, meaning that more
#: than this fraction of the pairs of adjacent rows lie in different folds. A value near 0 would
#: also test contiguous blocks, and one of 0.5 or more would miss two shuffled folds.
_MIN_SHUFFLED_FRACTION = 0.4
#: With more out-of-bag rows than this, the methods "plus" (jackknife+) and "minmax" warn that
#: prediction will be slow. Up to here, with UACQR-P, they take about ten times as long as "base",
#: which uses one threshold and one model. A lower value warns of waits that hardly matter, and a
#: higher one leaves long waits unexplained.
_MAX_ROWS_FOR_PLUS = 20_000


class _Models(NamedTuple):
    """The models that are fitted on one training set: a fold's, or all rows."""

    fitted: FittedMethod
    #: The user's separate point model, fitted, in a list of one. Empty if the user gave none.
    central_models: list[Any]


def _residuals(estimates: Estimates, y: Floats) -> Floats:
    """Return y minus the mean of the row's estimated quantiles, after any transformation of y.

    The mean includes the whole ensemble's quantile estimates and, for each quantile that the
    ensemble members estimate, the median of their estimates.
    """
    medians = [
        members.order_statistic(1 + members.n_visible // 2)
        for members in estimates.members.values()
    ]
    return estimates.to_model_scale(y) - np.mean([*estimates.baseline.values(), *medians], axis=0)


class _FittedFold(NamedTuple):
    """One fold's fitted models, with their scores, losses and residuals on its held-out rows."""

    models: _Models
    held_out: Scores
    #: The mean held-out pinball loss at each interval's two quantiles, and last at the median.
    losses: Floats
    #: The held-out rows' residuals: each target minus its point prediction.
    residuals: Floats


@dataclass(frozen=True, kw_only=True)
class CrossFit:
    """The training rows and settings of one call to `fit_conformalize`, and the steps to fit."""

    sample: Sample
    predict_params: Params
    recipe: Recipe
    method: Method
    alphas: tuple[Fraction, ...]
    mode: str
    central_estimator: Any
    fit_central: bool
    n_jobs: int | None

    @property
    def _batch(self) -> Batch:
        return Batch(self.sample.X, self.predict_params)

    @property
    def _later_params(self) -> Params:
        """The keyword arguments for `predict` that are not per-row, and so apply to new rows."""
        return row_independent_params(self.predict_params, self.sample.n_rows)

    def _fit(self, sample: Sample) -> _Models:
        ensemble = self.recipe.fit(sample)
        span = ensemble.y_span or robust_range(sample.y)
        fitted = FittedMethod.from_span(ensemble, self.method, self.alphas, span, self.n_jobs)
        if self.central_estimator is None:
            return _Models(fitted, [])
        if not self.fit_central:
            return _Models(fitted, [self.central_estimator])
        return _Models(fitted, [fit_seeded_copy(self.central_estimator, sample, self.recipe.seed)])

    def _points(self, models: _Models, rows: Ints) -> Floats:
        """Return the ensemble's point predictions for the training rows at the positions `rows`."""
        if self.fit_central:
            # Also run the user's separate point model, and discard the result. If it rejects a
            # category unseen in training, it then raises here, where the caller can still refit it.
            for central in models.central_models:
                predict_column(central, take_rows(self.sample.X, rows), self._later_params)
        return models.fitted.points(self._batch.take(rows))

    def _score_held_out(self, models: list[FittedMethod], rows: Ints) -> Scores:
        """Score some training rows by the mean estimates of the `models` that held them out."""
        first, batch = models[0], self._batch.take(rows)

        def estimate(part: slice, request: Request) -> Estimates:
            return average_estimates(
                [each.ensemble.estimate(batch.take(part), request) for each in models]
            )

        def quantiles(estimates: Estimates, part: slice) -> Floats:
            """Return the two quantile estimates of each interval, or NaN where unused."""
            found = np.full((len(rows[part]), 2 * len(self.alphas)), np.nan)
            for column, quantile in enumerate(listed_quantiles(self.alphas)[:-1]):
                if quantile in first.request.quantiles:
                    found[:, column] = estimates.in_units_of_y(estimates.baseline_or_mean(quantile))
            return found

        y = self.sample.y[rows]
        return score_rows(first.with_shortest, batch, y, estimate=estimate, read=quantiles)

    def _fit_fold(self, fold: Fold) -> _FittedFold:
        with explaining_fold_errors():
            fit = fit_on_rows(self._fit, self._points, self.sample, fold.train)
        others = np.setdiff1d(np.arange(self.sample.n_rows), fold.train)
        points = fit.held_out[others.searchsorted(fold.test)]
        held_out = self._score_held_out([fit.model.fitted], fold.test)
        errors = self.sample.y[fold.test, None] - np.column_stack([held_out.extras, points])
        losses = pinball_loss(errors, np.array(listed_quantiles(self.alphas)))
        return _FittedFold(fit.model, held_out, losses.mean(axis=0), errors[:, -1])

    def _stores(self, by_method: list[Ends[Floats]], rows: Ints) -> dict[str, Any]:
        clusters = None if self.sample.clusters is None else self.sample.clusters[rows]
        return score_fields(
            ScoredRows.from_scores(self.alphas, by_method[0], clusters=clusters), by_method
        )

    def _check_held_out(self, folds: list[Fold], results: list[_FittedFold]) -> None:
        """Warn of serially correlated residuals, implausible predictions and repeated rows."""
        numbers, errors = np.full(self.sample.n_rows, -1), np.zeros(self.sample.n_rows)
        for number, (fold, result) in enumerate(zip(folds, results, strict=True)):
            numbers[fold.test], errors[fold.test] = number, result.residuals
        rows = np.flatnonzero(numbers >= 0)
        if np.count_nonzero(np.diff(numbers[rows])) > _MIN_SHUFFLED_FRACTION * len(rows):
            check_serial_correlation(self.sample, rows, errors[rows])
        y, splitter = (
            self.sample.y[rows],
            Splitter.from_clusters(self.sample.n_rows, self.sample.clusters),
        )
        check_points(y, y - errors[rows], is_median=False, n_clusters=splitter.n_clusters)
        check_duplicates(self.sample, folds[0] if len(folds[0].test) > 1 else self._any_fold())
        check_overlapping_windows(self.sample)

    def _any_fold(self) -> Fold:
        """Return a fixed random 75/25 split of the rows, on which to check for duplicates."""
        splitter = Splitter.from_clusters(self.sample.n_rows, self.sample.clusters)
        train, test = splitter.parts([0.75, 0.25], seed=0)
        return Fold(train, test)

    def by_folds(self, folds: list[Fold], verbose: int) -> FoldCalibration:
        """Fit a model for each fold, and calibrate on the scores of the held-out rows.

        In the mode "base", one more model is fitted on all rows, and it alone predicts new rows.
        """
        jobs = [(fold,) for fold in folds]
        results = run_jobs(self._fit_fold, jobs, self.n_jobs, verbose, "Folds")
        self._check_held_out(folds, results)
        by_fold = [result.models.fitted for result in results]
        centrals = [central for result in results for central in result.models.central_models]
        losses = np.array([result.losses for result in results])

        fold_sets = rows_by_fold_set(folds)
        parts = [(fold.test, result.held_out) for fold, result in zip(folds, results, strict=True)]
        for fold_set, rows in fold_sets.items():
            if len(fold_set) > 1:
                parts.append(
                    (rows, self._score_held_out([by_fold[fold] for fold in fold_set], rows))
                )
        scores = np.empty((len(by_fold[0].with_shortest), 2, self.sample.n_rows, len(self.alphas)))
        for rows, held_out in parts:
            scores[:, :, rows] = [(ends.lower, ends.upper) for ends in held_out.by_method]
        with_score = np.sort(np.concatenate(list(fold_sets.values())))

        if self.mode == "base":
            whole = self._fit(self.sample)
            fitted, points = whole.fitted, PointAggregator(whole.central_models)
        else:
            # A weighted mean of the folds' point predictions uses 1 / (held-out pinball loss) as
            # the weights. If the user gave a separate point model, they are equal, as in MAPIE.
            fitted = by_fold[0]
            points = PointAggregator(centrals, np.ones(len(folds)) if centrals else losses[:, -1])
        return FoldCalibration(
            fitted=fitted,
            **self._stores([Ends(*ends) for ends in scores[:, :, with_score]], with_score),
            params=self._later_params,
            swap_crossed=fitted.has_noncrossing_quantiles,
            mode=self.mode,
            points=points,
            folds=by_fold,
            central_models=centrals,
            losses=losses,
            fold_sets=list(fold_sets),
            held_out=[with_score.searchsorted(rows) for rows in fold_sets.values()],
        )

    def out_of_bag(self) -> OutOfBagCalibration:
        """Fit one bagged model on all rows, and score each row by its out-of-bag trees."""
        whole, batch = self._fit(self.sample), self._batch
        fitted = whole.fitted
        bags = OutOfBag.from_ensemble(fitted.ensemble, batch.n_rows, for_scores=True)
        as_bagged(fitted.ensemble).use_out_of_fold_effects()
        if self.mode != "base" and len(bags.rows) > _MAX_ROWS_FOR_PLUS:
            warn_user(
                f"With cv='oob', method={self.mode!r} looks at all {len(bags.rows):,} scored rows "
                "for each new row, so predictions will be slow. On this many rows, method='base' "
                "gives nearly the same intervals, as fast as a split."
            )
        y = self.sample.y[bags.rows]
        found = score_rows(
            fitted.with_shortest,
            replace(batch, title="Calibration" if self.recipe.verbose else None),
            y,
            estimate=partial(bags.estimate_training_rows, fitted.ensemble, batch),
            read=lambda estimates, rows: _residuals(estimates, y[rows]),
        )
        check_serial_correlation(self.sample, bags.rows, errors=found.extras)
        check_duplicates(self.sample, self._any_fold())
        check_overlapping_windows(self.sample)
        return OutOfBagCalibration(
            fitted=fitted,
            **self._stores(found.by_method, bags.rows),
            params=self._later_params,
            swap_crossed=fitted.has_noncrossing_quantiles,
            mode=self.mode,
            points=PointAggregator(whole.central_models),
            folds=[fitted],
            central_models=whole.central_models,
            losses=np.empty(0),
            bags=bags,
        )
