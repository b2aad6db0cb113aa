"""Fit the models of a cross-conformal regressor, and score each row without its own target."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...calibration.groups import Groups
from ...calibration.scored import ScoredRows
from ...ensembles.forests.out_of_bag import OutOfBag
from ...ensembles.interface import bagged
from ...ensembles.models.fitting import fit_seeded_copy
from ...ensembles.models.outputs import predict_column
from ...ensembles.models.sampling import fit_on_rows, inside_a_fold
from ...ensembles.recipe import Recipe
from ...estimates.ends import Ends
from ...estimates.loss import pinball
from ...estimates.requests import Estimates, mean_of
from ...families.base import Rule
from ...rows.copies import check_copies
from ...rows.neighbours import check_neighbours
from ...rows.splitter import Fold, Splitter
from ...support.aliases import Floats, Ints, Params
from ...support.jobs import map_chunks, run_jobs
from ...support.notices import tell
from ...tables.batch import Batch
from ...tables.containers import take_rows
from ...tables.labelled import for_all_rows
from ...tables.sample import Sample
from ...targets.scale import span_of
from ..fitted_rule import FittedRule, listed_quantiles
from ..plausibility import check_points
from .calibration import FoldCalibration, OutOfBagCalibration, Points
from .folds import teams_of

#: Folds count as shuffled if they part this share of the neighbouring rows.
_SHUFFLED = 0.4
#: Up to this many rows, "plus" and "minmax" with UACQR-P take about ten times as long as "base".
_MOST_ROWS_TO_VISIT = 20_000


class _Models(NamedTuple):
    fitted: FittedRule
    #: The user's separate model for the points, in a list that may be empty.
    centrals: list[Any]


@dataclass(frozen=True)
class _HeldOut:
    """Rows under a model that has not seen them."""

    lower_scores: Floats
    upper_scores: Floats
    shortest_scores: Floats
    #: The estimates of `listed_quantiles` but the median: NaN for those that the rule lacks.
    quantiles: Floats


@dataclass(frozen=True)
class _OutOfBagRows:
    lower_scores: Floats
    upper_scores: Floats
    shortest_scores: Floats
    errors: Floats


def _middle(estimates: Estimates) -> Floats:
    """Return the mean of the estimated quantiles, each by the baseline or the median member."""
    medians = [members.smallest(1 + members.size // 2) for members in estimates.members.values()]
    return np.mean([*estimates.baseline.values(), *medians], axis=0)


class _FittedFold(NamedTuple):
    models: _Models
    held_out: _HeldOut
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
        fitted = FittedRule(
            rule=self.rule,
            alphas=self.alphas,
            ensemble=ensemble,
            span=ensemble.y_span or span_of(sample.y),
            n_jobs=self.n_jobs,
        )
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

    def _held_out(self, team: list[FittedRule], rows: Ints) -> _HeldOut:
        """Score rows by the mean estimates of the models that held them out."""
        first, batch, y = team[0], self._batch.take(rows), self.sample.y[rows]
        quantiles, request = listed_quantiles(self.alphas)[:-1], first.scoring_request

        def held_out_of(part: slice) -> _HeldOut:
            chunk = batch.take(part)
            estimates = mean_of([each.ensemble.estimate(chunk, request) for each in team])
            scores = first.scores_of(estimates, y[part])
            estimated = np.full((chunk.n_rows, len(quantiles)), np.nan)
            for column, quantile in enumerate(quantiles):
                if quantile in first.request.quantiles:
                    estimated[:, column] = estimates.in_units_of_y(estimates.typical(quantile))
            shortest = first.shortest_scores_of(estimates, y[part])
            return _HeldOut(scores.lower, scores.upper, shortest, estimated)

        empty = _HeldOut(*first.empty_scores(len(rows)), np.empty((len(rows), len(quantiles))))
        return map_chunks(held_out_of, first.chunks(batch, request), out=empty)

    def _fit_fold(self, fold: Fold) -> _FittedFold:
        with inside_a_fold():
            fit = fit_on_rows(self._fit, self._points, self.sample, fold.train)
        others = np.setdiff1d(np.arange(self.sample.n_rows), fold.train)
        points = fit.held_out[others.searchsorted(fold.test)]
        held_out = self._held_out([fit.model.fitted], fold.test)
        errors = self.sample.y[fold.test, None] - np.column_stack([held_out.quantiles, points])
        losses = pinball(errors, np.array(listed_quantiles(self.alphas)))
        return _FittedFold(fit.model, held_out, losses.mean(axis=0), errors[:, -1])

    def _scored(self, scores: Ends[Floats], rows: Ints) -> ScoredRows:
        groups, codes = Groups.of(None, len(rows))
        clusters = None if self.sample.clusters is None else self.sample.clusters[rows]
        return ScoredRows(
            alphas=self.alphas,
            scores=scores,
            normal_scores=None,
            groups=groups,
            codes=codes,
            clusters=Splitter.of(len(rows), clusters).clusters,
        )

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
        lower, upper, shortest = by_fold[0].empty_scores(self.sample.n_rows)
        for rows, held_out in parts:
            lower[rows], upper[rows] = held_out.lower_scores, held_out.upper_scores
            shortest[rows] = held_out.shortest_scores
        with_score = np.sort(np.concatenate(list(teams.values())))
        scored = self._scored(Ends(lower[with_score], upper[with_score]), with_score)

        if self.mode == "base":
            whole = self._fit(self.sample)
            fitted, points = whole.fitted, Points(whole.centrals)
        else:
            # MAPIE weighs the folds of a central estimator alike.
            fitted = by_fold[0]
            points = Points(centrals, np.ones(len(folds)) if centrals else losses[:, -1])
        return FoldCalibration(
            fitted=fitted,
            scored=scored,
            shortest_scored=scored.with_joint(shortest[with_score]) if fitted.shortest else None,
            params=self._later_params,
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

        def scores_of(part: slice) -> _OutOfBagRows:
            estimates = bags.own(fitted.ensemble, batch, part, fitted.scoring_request)
            y = self.sample.y[bags.rows[part]]
            scores = fitted.scores_of(estimates, y)
            errors = estimates.on_scale(y) - _middle(estimates)
            shortest = fitted.shortest_scores_of(estimates, y)
            return _OutOfBagRows(scores.lower, scores.upper, shortest, errors)

        empty = _OutOfBagRows(*fitted.empty_scores(len(bags.rows)), np.empty(len(bags.rows)))
        title = "Calibration" if self.recipe.verbose else None
        chunks = fitted.chunks(batch, fitted.request)._replace(n_rows=len(bags.rows), title=title)
        found = map_chunks(scores_of, chunks, out=empty)
        check_neighbours(self.sample, bags.rows, found.errors)
        check_copies(self.sample, self._any_fold())
        scored = self._scored(Ends(found.lower_scores, found.upper_scores), bags.rows)
        return OutOfBagCalibration(
            fitted=fitted,
            scored=scored,
            shortest_scored=scored.with_joint(found.shortest_scores) if fitted.shortest else None,
            params=self._later_params,
            mode=self.mode,
            points=Points(whole.centrals),
            folds=[fitted],
            centrals=whole.centrals,
            losses=np.empty(0),
            bags=bags,
        )
