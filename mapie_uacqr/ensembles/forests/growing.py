"""Fit the user's forest: on its own bags, or on bags of whole clusters."""

import random
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Ints
from mapie_uacqr.utils.jobs import count_threads, draw_seeds, map_threads, with_progress
from mapie_uacqr.utils.user_warnings import keeping_filters


@dataclass(frozen=True)
class ClusterBags(Stored, stored_as="ClusterBags"):
    """The bags that we drew for a forest, which does not know them itself."""

    splitter: Splitter
    seeds: list[int]

    @property
    def drawn(self) -> list[Ints]:
        """The rows of each tree."""
        return [self.splitter.bag(seed) for seed in self.seeds]


def _is_plain(forest: Any) -> bool:
    """Tell whether a fit does nothing but grow trees."""
    return isinstance(forest, RandomForestRegressor | ExtraTreesRegressor) and not forest.oob_score


def takes_our_bags(forest: Any) -> bool:
    """Tell whether weights can stand in for this forest's own bootstrap."""
    return _is_plain(forest) and forest.bootstrap and forest.max_samples is None


def _fit(forest: Any, sample: Sample) -> Any:
    try:
        with keeping_filters():
            return forest.fit(sample.X, sample.y, sample_weight=sample.weights, **sample.params)
    except ValueError as error:
        if "could not convert string" not in str(error):
            raise
        raise ValueError(
            f"A forest reads only numbers, and {error}. Encode text and categories in a "
            "Pipeline, or use ResidualEnsemble(), which takes them."
        ) from error


def _fit_on_bags(forest: Any, sample: Sample, bags: ClusterBags, title: str | None) -> None:
    """Fit a forest of one tree on each bag, and gather the trees in `forest`."""
    weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    own = forest.get_params(deep=False)
    template = clone(forest)

    def one_tree(model: Any, seed: int) -> Any:
        model.set_params(n_estimators=1, bootstrap=False, random_state=seed, n_jobs=None)
        counts = np.bincount(bags.splitter.bag(seed), minlength=sample.n_rows)
        return _fit(model, replace(sample, weights=counts * weights)).estimators_[0]

    def further_tree(seed: int) -> Any:
        return one_tree(clone(template), seed)

    first = one_tree(forest, bags.seeds[0])
    others = map_threads(further_tree, bags.seeds[1:], count_threads(own["n_jobs"]), title)
    forest.set_params(**own).estimators_ = [first, *others]


def _fit_in_steps(forest: Any, sample: Sample, title: str) -> None:
    """Add a few trees at a time. A warm start draws the seeds of a single fit."""
    own = forest.get_params(deep=False)
    step = 2 * count_threads(forest.n_jobs)
    totals = [*range(step, forest.n_estimators, step), forest.n_estimators]
    for total in with_progress(totals, title, len(totals)):
        _fit(forest.set_params(n_estimators=total, warm_start=True), sample)
    forest.set_params(**own)


def grow(forest: Any, sample: Sample, verbose: int) -> ClusterBags | None:
    """Fit in place. Return the bags, unless the forest drew its own."""
    splitter, title = Splitter.of(sample.n_rows, sample.clusters), "Trees" if verbose else None
    if splitter.clusters is not None and takes_our_bags(forest):
        bags = ClusterBags(splitter, draw_seeds(forest.random_state, forest.n_estimators))
        _fit_on_bags(forest, sample, bags, title)
        return bags
    can_warm_start = _is_plain(forest) and getattr(forest, "categorical_features", None) is None
    if title and can_warm_start and isinstance(forest.random_state, int | None):
        _fit_in_steps(forest, sample, title)
        return None
    state = random.getstate()  # quantile-forest reseeds Python's global generator.
    try:
        _fit(forest, sample)
    finally:
        random.setstate(state)
    return None
