"""Fit the user's forest, with its own bootstrap of rows or with a bootstrap of whole clusters."""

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
from mapie_uacqr.utils.user_warnings import preserve_warning_filters


@dataclass(frozen=True)
class ClusterBags(Stored, stored_as="ClusterBags"):
    """The cluster bootstrap samples of a forest's trees, stored as one seed per tree.

    The forest receives these samples as weights, so its `estimators_samples_` does not show them.
    """

    splitter: Splitter
    seeds: list[int]

    @property
    def drawn(self) -> list[Ints]:
        """For each tree, the positions of the training rows in its bag, with repeats."""
        return [self.splitter.bag(seed) for seed in self.seeds]


def _only_grows_trees(forest: Any) -> bool:
    """Return whether `forest` is a scikit-learn forest whose `fit` only grows trees.

    Such a forest can be assembled from several fits. A quantile-forest model cannot, and neither
    can a forest with `oob_score`.
    """
    return isinstance(forest, RandomForestRegressor | ExtraTreesRegressor) and not forest.oob_score


def supports_cluster_bootstrap(forest: Any) -> bool:
    """Return whether the forest's bootstrap of rows can be replaced by one of whole clusters."""
    return _only_grows_trees(forest) and forest.bootstrap and forest.max_samples is None


def _fit(forest: Any, sample: Sample) -> Any:
    """Fit `forest` and return it. If X holds text, raise an error that names the remedy."""
    try:
        with preserve_warning_filters():
            return forest.fit(sample.X, sample.y, sample_weight=sample.weights, **sample.params)
    except ValueError as error:
        if "could not convert string" not in str(error):
            raise
        raise ValueError(
            f"A forest reads only numbers, and {error}. Encode text and categories in a "
            "Pipeline, or use ResidualEnsemble(), which takes them."
        ) from error


def _fit_on_bags(forest: Any, sample: Sample, bags: ClusterBags, title: str | None) -> None:
    """Fit one tree on each cluster bootstrap sample, and store the trees in `forest`.

    `title` labels the progress bar, and None shows no bar.
    """
    weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    params = forest.get_params(deep=False)
    template = clone(forest)

    def fit_tree(model: Any, seed: int) -> Any:
        model.set_params(n_estimators=1, bootstrap=False, random_state=seed, n_jobs=None)
        counts = np.bincount(bags.splitter.bag(seed), minlength=sample.n_rows)
        return _fit(model, replace(sample, weights=counts * weights)).estimators_[0]

    def fit_tree_on_clone(seed: int) -> Any:
        return fit_tree(clone(template), seed)

    # Fit the first tree through `forest` itself, and only the others on clones, so that `forest`
    # gets the fitted attributes, such as `n_features_in_`, that it needs to predict.
    first = fit_tree(forest, bags.seeds[0])
    others = map_threads(fit_tree_on_clone, bags.seeds[1:], count_threads(params["n_jobs"]), title)
    forest.set_params(**params).estimators_ = [first, *others]


def _fit_in_steps(forest: Any, sample: Sample, title: str) -> None:
    """Fit the forest a few trees at a time, so that a progress bar can be shown.

    With `warm_start`, scikit-learn gives each tree the seed that it would get in a single fit, so
    the result is the same.
    """
    params = forest.get_params(deep=False)
    step = 2 * count_threads(forest.n_jobs)
    totals = [*range(step, forest.n_estimators, step), forest.n_estimators]
    for total in with_progress(totals, title, len(totals)):
        _fit(forest.set_params(n_estimators=total, warm_start=True), sample)
    forest.set_params(**params)


def fit_forest(forest: Any, sample: Sample, verbose: int) -> ClusterBags | None:
    """Fit `forest` in place, bootstrapping whole clusters if there are any and the forest allows.

    Return the cluster bootstrap samples, or None if the forest sampled the rows itself.
    """
    splitter, title = (
        Splitter.from_clusters(sample.n_rows, sample.clusters),
        "Trees" if verbose else None,
    )
    if splitter.clusters is not None and supports_cluster_bootstrap(forest):
        bags = ClusterBags(splitter, draw_seeds(forest.random_state, forest.n_estimators))
        _fit_on_bags(forest, sample, bags, title)
        return bags
    can_warm_start = (
        _only_grows_trees(forest) and getattr(forest, "categorical_features", None) is None
    )
    if title and can_warm_start and isinstance(forest.random_state, int | None):
        _fit_in_steps(forest, sample, title)
        return None
    # Fitting a model from the quantile-forest package reseeds Python's global random generator.
    # Save its state and restore it afterwards, so that the user's random numbers are unaffected.
    state = random.getstate()
    try:
        _fit(forest, sample)
    finally:
        random.setstate(state)
    return None
