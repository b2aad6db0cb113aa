"""Fit the models of a cross-conformal regressor, and score each row without its own target."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal.base import stores_of
from mapie_uacqr.conformal.cross.calibration import FoldCalibration, OutOfBagCalibration, Points
from mapie_uacqr.conformal.cross.folds import teams_of
from mapie_uacqr.conformal.fitted_method import FittedRule, listed_quantiles
from mapie_uacqr.conformal.plausibility import check_points
from mapie_uacqr.conformal.scoring import Scores, score_rows
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.rows.duplicates import check_copies
from mapie_uacqr.data.rows.serial_correlation import check_neighbours
from mapie_uacqr.data.rows.splitter import Fold, Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import for_all_rows
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.ensembles.forests.base import bagged
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.recipe import Recipe
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.loss import pinball
from mapie_uacqr.estimates.requests import Estimates, Request, mean_of
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.models.fitting import fit_seeded_copy
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.models.sampling import fit_on_rows, inside_a_fold
from mapie_uacqr.utils.aliases import Floats, Ints, Params
from mapie_uacqr.utils.jobs import run_jobs
from mapie_uacqr.utils.user_warnings import tell

#: Folds count as shuffled if they part this share of the neighbouring rows.
_SHUFFLED = 0.4
#: Up to this many rows, "plus" and "minmax" with UACQR-P take about ten times as long as "base".
_MOST_ROWS_TO_VISIT = 20_000


class _Models(NamedTuple):
    fitted: FittedRule
    #: The user's separate model for the points, in a list that may be empty.
    centrals: list[Any]


def _errors(estimates: Estimates, y: Floats) -> Floats:
    """Return y less the mean of its quantiles, each by the baseline or the median member."""
    medians = [members.smallest(1 + members.size // 2) for members in estimates.members.values()]
    return estimates.on_scale(y) - np.mean([*estimates.baseline.values(), *medians], axis=0)


class _FittedFold(NamedTuple):
    models: _Models
    held_out: Scores
    #: The pinball loss at each of `listed_quantiles`.
    losses: Floats
    #: The held-out rows' targets, less their points.
    errors: Floats


@dataclass(frozen=True, kw_only=True)
class CrossFit:
    """The rows and settings of one `fit_conformalize`."""

    sample: Sample
    predict_params: Params
    recipe: Recipe
    rule: Rule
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
        return for_all_rows(self.predict_params, self.sample.n_rows)

    def _fit(self, sample: Sample) -> _Models:
        ensemble = self.recipe.fit(sample)
        span = ensemble.y_span or span_of(sample.y)
        fitted = FittedRule.of(ensemble, self.rule, self.alphas, span, self.n_jobs)
        if self.central_estimator is None:
            return _Models(fitted, [])
        if not self.fit_central:
            return _Models(fitted, [self.central_estimator])
        return _Models(fitted, [fit_seeded_copy(self.central_estimator, sample, self.recipe.seed)])

    def _points(self, models: _Models, rows: Ints) -> Floats:
        if self.fit_central:
            for central in models.centrals:  # It must take these rows too.
                predict_column(central, take_rows(self.sample.X, rows), self._later_params)
        return models.fitted.points(self._batch.take(rows))

    def _held_out(self, team: list[FittedRule], rows: Ints) -> Scores:
        """Score rows by the mean estimates of the models that held them out."""
        first, batch = team[0], self._batch.take(rows)

        def estimate(part: slice, request: Request) -> Estimates:
            return mean_of([each.ensemble.estimate(batch.take(part), request) for each in team])

        def quantiles(estimates: Estimates, y: Floats) -> Floats:
            """Return `listed_quantiles` but the median: NaN for those that the rule lacks."""
            found = np.full((len(y), 2 * len(self.alphas)), np.nan)
            for column, quantile in enumerate(listed_quantiles(self.alphas)[:-1]):
                if quantile in first.request.quantiles:
                    found[:, column] = estimates.in_units_of_y(estimates.typical(quantile))
            return found

        y = self.sample.y[rows]
        return score_rows(first.with_shortest, batch, y, estimate=estimate, read=quantiles)

    def _fit_fold(self, fold: Fold) -> _FittedFold:
        with inside_a_fold():
            fit = fit_on_rows(self._fit, self._points, self.sample, fold.train)
        others = np.setdiff1d(np.arange(self.sample.n_rows), fold.train)
        points = fit.held_out[others.searchsorted(fold.test)]
        held_out = self._held_out([fit.model.fitted], fold.test)
        errors = self.sample.y[fold.test, None] - np.column_stack([held_out.readings, points])
        losses = pinball(errors, np.array(listed_quantiles(self.alphas)))
        return _FittedFold(fit.model, held_out, losses.mean(axis=0), errors[:, -1])

    def _stores(self, by_rule: list[Ends[Floats]], rows: Ints) -> dict[str, Any]:
        clusters = None if self.sample.clusters is None else self.sample.clusters[rows]
        return stores_of(ScoredRows.of(self.alphas, by_rule[0], clusters=clusters), by_rule)

    def _check_held_out(self, folds: list[Fold], results: list[_FittedFold]) -> None:
        numbers, errors = np.full(self.sample.n_rows, -1), np.zeros(self.sample.n_rows)
        for number, (fold, result) in enumerate(zip(folds, results, strict=True)):
            numbers[fold.test], errors[fold.test] = number, result.errors
        rows = np.flatnonzero(numbers >= 0)
        if np.count_nonzero(np.diff(numbers[rows])) > _SHUFFLED * len(rows):
            check_neighbours(self.sample, rows, errors[rows])
        y, splitter = self.sample.y[rows], Splitter.of(self.sample.n_rows, self.sample.clusters)
        check_points(y, y - errors[rows], is_median=False, n_clusters=splitter.n_clusters)
        check_copies(self.sample, folds[0] if len(folds[0].test) > 1 else self._any_fold())

    def _any_fold(self) -> Fold:
        splitter = Splitter.of(self.sample.n_rows, self.sample.clusters)
        train, test = splitter.parts([0.75, 0.25], seed=0)
        return Fold(train, test)

    def by_folds(self, folds: list[Fold], verbose: int) -> FoldCalibration:
        """Fit a model for each fold, and for "base" one more on all rows."""
        jobs = [(fold,) for fold in folds]
        results = run_jobs(self._fit_fold, jobs, self.n_jobs, verbose, "Folds")
        self._check_held_out(folds, results)
        by_fold = [result.models.fitted for result in results]
        centrals = [central for result in results for central in result.models.centrals]
        losses = np.array([result.losses for result in results])

        teams = teams_of(folds)
        parts = [(fold.test, result.held_out) for fold, result in zip(folds, results, strict=True)]
        for team, rows in teams.items():
            if len(team) > 1:
                parts.append((rows, self._held_out([by_fold[fold] for fold in team], rows)))
        scores = np.empty((len(by_fold[0].with_shortest), 2, self.sample.n_rows, len(self.alphas)))
        for rows, held_out in parts:
            scores[:, :, rows] = [(ends.lower, ends.upper) for ends in held_out.by_rule]
        with_score = np.sort(np.concatenate(list(teams.values())))

        if self.mode == "base":
            whole = self._fit(self.sample)
            fitted, points = whole.fitted, Points(whole.centrals)
        else:
            # MAPIE weighs the folds of a central estimator alike.
            fitted = by_fold[0]
            points = Points(centrals, np.ones(len(folds)) if centrals else losses[:, -1])
        return FoldCalibration(
            fitted=fitted,
            **self._stores([Ends(*ends) for ends in scores[:, :, with_score]], with_score),
            params=self._later_params,
            spans=fitted.narrows_own_trees,
            mode=self.mode,
            points=points,
            folds=by_fold,
            centrals=centrals,
            losses=losses,
            teams=list(teams),
            held_out=[with_score.searchsorted(rows) for rows in teams.values()],
        )

    def out_of_bag(self) -> OutOfBagCalibration:
        """Fit one bagged model on all rows, and score each by the trees that did not draw it."""
        whole, batch = self._fit(self.sample), self._batch
        fitted = whole.fitted
        bags = OutOfBag.of(fitted.ensemble, batch.n_rows, for_scores=True)
        bagged(fitted.ensemble).read_as_held_out()
        if self.mode != "base" and len(bags.rows) > _MOST_ROWS_TO_VISIT:
            tell(
                f"With cv='oob', method={self.mode!r} looks at all {len(bags.rows):,} scored rows "
                "for each new row, so predictions will be slow. On this many rows, method='base' "
                "gives nearly the same intervals, as fast as a split."
            )
        found = score_rows(
            fitted.with_shortest,
            replace(batch, title="Calibration" if self.recipe.verbose else None),
            self.sample.y[bags.rows],
            estimate=partial(bags.own, fitted.ensemble, batch),
            read=_errors,
        )
        check_neighbours(self.sample, bags.rows, errors=found.readings)
        check_copies(self.sample, self._any_fold())
        return OutOfBagCalibration(
            fitted=fitted,
            **self._stores(found.by_rule, bags.rows),
            params=self._later_params,
            spans=fitted.narrows_own_trees,
            mode=self.mode,
            points=Points(whole.centrals),
            folds=[fitted],
            centrals=whole.centrals,
            losses=np.empty(0),
            bags=bags,
        )
