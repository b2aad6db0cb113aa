"""Give a trained model what a method needs, from a part of the calibration rows."""

from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal.fitted_method import listed_quantiles, request_of
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.data.rows.duplicates import check_copies
from mapie_uacqr.data.rows.serial_correlation import check_neighbours
from mapie_uacqr.data.rows.splitter import Fold, Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.windows import in_blocks
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES, rows_to_draw_from
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.residuals.trained import TrainedEnsemble
from mapie_uacqr.estimates.requests import POINTS, Request
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.methods.cqr import CQR, CQRm
from mapie_uacqr.utils.aliases import Bools, Ints, Seed
from mapie_uacqr.utils.jobs import draw_seeds
from mapie_uacqr.utils.user_warnings import tell

#: From fewer rows, a forest learns more noise than shape.
_FEWEST_TO_LEARN = 50
#: The model predicts this many rows once more, to show whether neighbours' errors go together.
_ROWS_IN_ORDER = 600


class Prepared(NamedTuple):
    """What to calibrate in place of a trained model and the rule that was asked for."""

    ensemble: Ensemble
    rule: Rule
    #: The rows that are left for the threshold. None is all of them.
    rows: Ints | None = None
    pattern: ErrorPattern | None = None


def _serves(trained: Ensemble, request: Request) -> bool:
    """Tell whether an ensemble needs no learning. One with members speaks for itself."""
    if trained.member_count or trained.traits.has_curve:
        return bool(trained.member_count)
    known = trained.traits.quantiles
    lacking = known is not None and not all(
        np.isclose(q, known, 1e-7, 0).any() for q in request.quantiles
    )
    return not request.members and not lacking


def rows_to_learn(splitter: Splitter, groups: Any, alpha: Fraction, seed: int) -> Bools:
    """Draw half of each group, or as much as a forest needs. Leave enough for a threshold per side."""
    _, codes = Groups.of(groups, splitter.n_rows)
    reserve = rows_needed(alpha / 2)
    share = min(0.5, rows_to_draw_from(MAX_SAMPLES) / splitter.n_rows)
    if splitter.clusters is None:  # Rows are seldom scarce, and more make a threshold steadier.
        return splitter.spare(share, codes, 2 * reserve, seed)
    if splitter.n_clusters < 2 * reserve:
        return np.zeros(splitter.n_rows, dtype=bool)
    return splitter.spare(share, codes, reserve, seed)


def split_and_forest_seeds(seed: Seed) -> list[int]:
    """Return the seed of `rows_to_learn`, and that of the forest."""
    return draw_seeds(seed, 2)


def _check_independence(trained: Ensemble, sample: Sample, halves: Fold) -> None:
    if sample.clusters is None:
        rows = np.arange(min(sample.n_rows, _ROWS_IN_ORDER))
        points = trained.estimate(Batch(sample.X, sample.params).take(rows), POINTS).points
        check_neighbours(sample, rows, errors=sample.y[rows] - points)
    check_copies(sample, halves)


def prepare_trained(
    trained: Ensemble,
    rule: Rule,
    alphas: tuple[Fraction, ...],
    sample: Sample,
    *,
    groups: Any,
    seed: Seed,
    n_jobs: int | None,
    verbose: int,
) -> Prepared:
    """Learn what the rule needs and the model lacks, from some of the rows.

    The two parts of the rows are disjoint, and drawn without looking at them. So the family is
    fixed before the rows that set its threshold are seen, and the guarantee is exact.
    """
    if _serves(trained, request := request_of([rule], alphas, trained.traits.has_spread)):
        return Prepared(trained, rule)
    if rule.follows_mapie:
        if trained.traits.quantiles != ():
            return Prepared(trained, rule)  # Its own error names the missing quantile.
        raise ValueError(
            "A prefit point model cannot give quantiles. For method='quantile' it must be an "
            "iterable of three fitted models (lower, upper, median). Or choose another method, "
            "such as 'uacqr-p', or use prefit=False."
        )
    split_seed, forest_seed = split_and_forest_seeds(seed)
    n_given = Splitter.of(sample.n_rows, sample.clusters).n_clusters
    blocks = replace(sample, clusters=in_blocks(sample.y, sample.clusters))
    splitter = Splitter.of(sample.n_rows, blocks.clusters)
    learns = rows_to_learn(splitter, groups, min(alphas), split_seed)
    if learns.sum() < _FEWEST_TO_LEARN and trained.traits.has_curve:
        # One factor on the model's own distances from its median needs no members.
        return Prepared(trained, CQRm() if request.members else rule)
    if learns.sum() < _FEWEST_TO_LEARN:
        result = "All intervals get a constant width"
        if trained.traits.quantiles != ():
            result = "Its quantiles are calibrated by plain CQR"
        given = f"{n_given} calibration {splitter.noun}"
        if splitter.n_clusters < n_given:
            given += f" that overlap, and so count as {splitter.n_clusters},"
        tell(
            f"{given} are too few to learn where the "
            f"trained model errs. {result}, in place of {rule.name!r}. "
            f"Pass more {splitter.noun}: half of them must calibrate, and leave at least "
            f"{_FEWEST_TO_LEARN} rows to learn from."
        )
        return Prepared(trained, CQR())
    ensemble = TrainedEnsemble(
        trained, listed_quantiles(alphas), n_jobs=n_jobs, random_state=forest_seed, verbose=verbose
    )
    halves = Fold(train=np.flatnonzero(learns), test=np.flatnonzero(~learns))
    learned = sample.take(halves.train[ensemble.learn(blocks.take(halves.train))])
    ensemble.expect(sample.X)
    _check_independence(trained, sample, halves)
    return Prepared(
        ensemble, rule, rows=halves.test, pattern=ErrorPattern.out_of_bag(ensemble, learned)
    )
