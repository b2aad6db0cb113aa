"""Give a prefit model the ensemble members or quantiles that a method needs and it lacks.

The calibration rows are split in two. One part fits an error model, a quantile forest on the prefit
model's residuals, and the other part sets the threshold.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal.fitted_method import combined_request, listed_quantiles
from mapie_uacqr.conformal.selection import Selection, select_out_of_bag
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.data.rows.duplicates import check_duplicates
from mapie_uacqr.data.rows.serial_correlation import check_serial_correlation
from mapie_uacqr.data.rows.splitter import Fold, Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES, max_forest_rows
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.residuals.shrinkage import (
    ShrunkDistribution,
    are_nearly_constant,
    select_weight,
    stds_and_errors,
)
from mapie_uacqr.ensembles.residuals.trained import TrainedEnsemble
from mapie_uacqr.estimates.requests import POINT_REQUEST, Request
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.cqr import CQR, CQRm
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE
from mapie_uacqr.utils.aliases import Bools, Ints, Seed
from mapie_uacqr.utils.jobs import draw_seeds
from mapie_uacqr.utils.user_warnings import warn_user

#: The fewest rows on which a quantile forest is fitted to a prefit model's residuals. From fewer,
#: it learns mostly noise. A larger value makes more small calibration sets fall back on CQR.
_MIN_ROWS_TO_LEARN = 50
#: If the calibration rows are too few to fit a forest to a prefit model's residuals, this fraction
#: of them chooses how far its predicted distribution is shrunk towards one of constant width. A
#: smaller fraction makes that choice noisy, and a larger one leaves fewer rows for the threshold.
_FRACTION_FOR_SHRINKAGE = 1 / 3
#: The fewest calibration rows from which to estimate how far a prefit model's distribution is
#: shrunk towards one of constant width. With fewer, a fixed default does better. A larger minimum
#: uses that default where an estimate would do better.
_MIN_ROWS_FOR_SHRINKAGE = 8
#: The number of leading rows that are predicted again, to test whether adjacent rows have
#: correlated residuals. Fewer rows weaken the test, and more cost prediction time.
_N_ROWS_FOR_SERIAL_CHECK = 600


class Prepared(NamedTuple):
    """What to calibrate for a prefit model: its ensemble, the method, and the rows to use.

    The ensemble may add a forest on the model's residuals. With too few rows for that, the method
    may be simpler than the user's choice.
    """

    ensemble: Ensemble
    method: Method
    #: The positions of the calibration rows that are left to set the threshold. None means all.
    rows: Ints | None = None
    #: The residuals' bias and within-cluster correlation, for the intervals of cluster totals. None
    #: if no forest was fitted to the prefit model's residuals.
    pattern: ErrorPattern | None = None
    #: With the method "auto", the candidates' interval scores on the forest's out-of-bag rows.
    selection: Selection | None = None


def _is_sufficient(trained: Ensemble, request: Request) -> bool:
    """Return whether a prefit model can be calibrated without a forest on its residuals.

    That is so if it has ensemble members. Otherwise it must have the quantiles in `request`, which
    must not ask for members. A single model of the whole distribution always gets the forest.
    """
    if trained.member_count or trained.traits.has_curve:
        return bool(trained.member_count)
    known = trained.traits.quantiles
    lacking = known is not None and not all(
        np.isclose(q, known, 1e-7, 0).any() for q in request.quantiles
    )
    return not request.members and not lacking


def _rows_to_learn(splitter: Splitter, groups: Any, alpha: Fraction, seed: int) -> Bools:
    """Randomly mark the calibration rows on which a forest learns a prefit model's residuals.

    It marks half of each group, but no more rows than the forest can use, and keeps clusters whole.
    It leaves each group enough rows or clusters for a finite threshold at each end separately.
    """
    _, codes = Groups.from_labels(groups, splitter.n_rows)
    reserve = rows_needed(alpha / 2)
    fraction = min(0.5, max_forest_rows(MAX_SAMPLES) / splitter.n_rows)
    # Keep enough rows out of the forest on the residuals to set a finite threshold. Unclustered
    # rows are seldom scarce, so keep twice that minimum, which makes the threshold less variable.
    if splitter.clusters is None:
        return splitter.set_aside(fraction, codes, 2 * reserve, seed)
    if splitter.n_clusters < 2 * reserve:
        return np.zeros(splitter.n_rows, dtype=bool)
    return splitter.set_aside(fraction, codes, reserve, seed)


def _shrink_distribution(
    trained: Ensemble, method: Method, sample: Sample, groups: Any, alpha: Fraction, seed: int
) -> Prepared:
    """Shrink a prefit model's predicted distribution towards one of constant width.

    This guards against poor predicted standard deviations when the calibration rows are too few to
    fit a forest to the residuals. The amount of shrinkage is chosen on the targets of a random part
    of the rows, which then do not set the threshold.
    """
    stds, errors = stds_and_errors(trained, Batch(sample.X, sample.params), sample.y)
    if are_nearly_constant(stds):
        return Prepared(trained, method)
    if not stds.any():
        # The model predicts no spread at all, and CQR then gives a constant width.
        shrunk = ShrunkDistribution(trained, weight=1.0, std=0.0)
        return Prepared(shrunk, CQR(), rows=np.arange(sample.n_rows))
    _, codes = Groups.from_labels(groups, sample.n_rows)
    is_for_learning = Splitter.from_clusters(sample.n_rows, sample.clusters).set_aside(
        _FRACTION_FOR_SHRINKAGE, codes, rows_needed(alpha / 2), seed
    )
    is_for_learning &= is_for_learning.sum() >= _MIN_ROWS_FOR_SHRINKAGE
    weight = select_weight(stds[is_for_learning] / stds.mean(), errors[is_for_learning])
    shrunk = ShrunkDistribution(trained, weight, float(stds.mean()))
    return Prepared(shrunk, method, rows=np.flatnonzero(~is_for_learning))


def _warn_of_too_few_rows(
    trained: Ensemble, method: Method, splitter: Splitter, *, due_to_groups: bool
) -> None:
    """Warn that plain CQR replaces `method`, because no forest can be fitted to the residuals."""
    result = "All intervals get a constant width"
    if trained.traits.quantiles != ():
        result = "Its quantiles are calibrated by plain CQR"
    if due_to_groups:
        warn_user(
            f"The groups are so small that they need nearly all their {splitter.noun} for their "
            f"own thresholds, which leaves too few to learn where the trained model errs. {result} "
            f"within each group, in place of {method.name!r}. Use fewer groups, or pass more "
            f"{splitter.noun}."
        )
    else:
        warn_user(
            f"{splitter.n_clusters} calibration {splitter.noun} are too few to learn where the "
            f"trained model errs. {result}, in place of {method.name!r}. "
            f"Pass more {splitter.noun}: half of them must calibrate, and leave at least "
            f"{_MIN_ROWS_TO_LEARN} rows to learn from."
        )


def _check_independence(trained: Ensemble, sample: Sample, halves: Fold) -> None:
    """Warn of serially correlated residuals, or of duplicates across a split of the rows.

    `halves` divides the calibration rows between learning the residuals and setting the threshold.
    """
    if sample.clusters is None:
        rows = np.arange(min(sample.n_rows, _N_ROWS_FOR_SERIAL_CHECK))
        points = trained.estimate(Batch(sample.X, sample.params).take(rows), POINT_REQUEST).points
        check_serial_correlation(sample, rows, errors=sample.y[rows] - points)
    check_duplicates(sample, halves)


def prepare_trained(
    trained: Ensemble,
    method: Method,
    alphas: tuple[Fraction, ...],
    sample: Sample,
    *,
    groups: Any,
    seed: Seed,
    n_jobs: int | None,
    verbose: int,
) -> Prepared:
    """Fit a quantile forest to a prefit model's residuals, if the method needs its estimates.

    The calibration rows are split at random between fitting the forest and setting the threshold.
    So the nested family is fixed before the latter are seen, and the coverage guarantee holds. The
    split does not depend on y. With too few rows for a forest, a simpler method is returned.
    """
    if _is_sufficient(
        trained, request := combined_request([method], alphas, trained.traits.has_spread)
    ):
        return Prepared(trained, method)
    if method.follows_mapie:
        if trained.traits.quantiles != ():
            # The prefit model lacks a quantile that the method "quantile" needs. Return it anyway:
            # it raises an error when asked for that quantile, and the message names it.
            return Prepared(trained, method)
        raise ValueError(
            "A prefit point model cannot give quantiles. For method='quantile' it must be an "
            "iterable of three fitted models (lower, upper, median). Or choose another method, "
            "such as 'uacqr-p', or use prefit=False. "
            f"{HOW_TO_DECLARE}"
        )
    split_seed, forest_seed = draw_seeds(seed, 2)
    splitter, alpha = Splitter.from_clusters(sample.n_rows, sample.clusters), min(alphas)
    is_for_learning = _rows_to_learn(splitter, groups, alpha, split_seed)
    if is_for_learning.sum() < _MIN_ROWS_TO_LEARN and trained.traits.has_curve:
        # Too few rows are available to fit a forest on the residuals. If the method needs that
        # forest's ensemble members, use CQR-m instead, which rescales the model's own quantiles.
        method = CQRm() if request.members else method
        return _shrink_distribution(trained, method, sample, groups, alpha, split_seed)
    if is_for_learning.sum() < _MIN_ROWS_TO_LEARN:
        n_ungrouped = _rows_to_learn(splitter, None, alpha, split_seed).sum()
        _warn_of_too_few_rows(
            trained, method, splitter, due_to_groups=n_ungrouped >= _MIN_ROWS_TO_LEARN
        )
        return Prepared(trained, CQR())
    ensemble = TrainedEnsemble(
        trained, listed_quantiles(alphas), n_jobs=n_jobs, random_state=forest_seed, verbose=verbose
    )
    halves = Fold(train=np.flatnonzero(is_for_learning), test=np.flatnonzero(~is_for_learning))
    learned = sample.take(halves.train[ensemble.fit_on_held_out(sample.take(halves.train))])
    ensemble.expect_categories(sample.X)
    _check_independence(trained, sample, halves)
    return Prepared(
        ensemble,
        method,
        rows=halves.test,
        pattern=ErrorPattern.from_out_of_bag(ensemble, learned),
        selection=select_out_of_bag(ensemble, method, alphas, learned),
    )
