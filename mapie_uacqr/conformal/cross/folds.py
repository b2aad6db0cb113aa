"""The folds of a cross-conformal regressor, and which folds hold out each row."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import check_cv

from mapie_uacqr.conformal.thresholds.groups import factorize
from mapie_uacqr.data.rows.splitter import Fold, Splitter
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.utils.aliases import Ints, Seed
from mapie_uacqr.utils.user_warnings import preserve_warning_filters, warn_user


def make_folds(cv: Any, sample: Sample, groups: Any, seed: Seed) -> list[Fold]:
    """Return the folds that `cv` specifies, as in MAPIE. A number of folds keeps clusters whole.

    Warn if the folds do not hold out every row exactly once, or if they split a cluster or a group.
    """
    if isinstance(cv, str) or (isinstance(cv, Integral) and int(cv) < 2 and cv != -1):
        raise ValueError(
            f"Invalid cv: {cv!r}. Pass a number of folds (at least 2), -1 for leave-one-out, a "
            "scikit-learn splitter, or 'oob'."
        )
    splitter, positions = (
        Splitter.from_clusters(sample.n_rows, sample.clusters),
        np.arange(sample.n_rows),
    )
    if cv is None or isinstance(cv, Integral):
        numbers = splitter.cluster_codes() if cv == -1 else splitter.folds(int(cv or 5), seed)
        splits = [(numbers != fold, numbers == fold) for fold in range(numbers.max() + 1)]
        name = str(cv)
    else:
        has_only_clusters = groups is None and sample.clusters is not None
        labels = splitter.cluster_codes() if has_only_clusters else groups
        with preserve_warning_filters(), warnings.catch_warnings():
            # Silence scikit-learn's warning that the splitter ignores `groups`, because this
            # function gives its own warning of that, which also names the remedy.
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            splits = list(check_cv(cv).split(sample.X, sample.y, labels))
        name = type(cv).__name__
    folds = [Fold(train=positions[train], test=positions[test]) for train, test in splits]
    if not folds or any(np.isin(fold.test, fold.train).any() for fold in folds):
        raise ValueError(
            "cv must hold rows out, and train on others. Use a splitter such as KFold."
        )
    held_out = np.concatenate([fold.test for fold in folds])
    if (np.bincount(held_out, minlength=sample.n_rows) != 1).any():
        warn_user(
            f"cv={name} does not hold every row out exactly once. Each row is scored "
            "only by the models that held it out, but the proof of coverage does not cover such "
            "splits. For that, use KFold or GroupKFold."
        )
    if any(map(splitter.splits_a_cluster, folds)):
        warn_user(
            f"cv={name} puts rows of one of the clusters on both sides of a split, so the "
            "intervals will be too narrow for new clusters. Pass a number of folds, such as cv=5."
        )
    if groups is not None:
        labels = np.where(pd.isna(groups), "", np.asarray(groups, object))
        codes, _ = factorize(labels, sample.n_rows)
        by_group = Splitter.from_clusters(sample.n_rows, codes)
        if by_group.clusters is None or any(map(by_group.splits_a_cluster, folds)):
            warn_user(
                f"cv={name} ignores groups, and keeps no rows together by them. Use "
                "cv=GroupKFold(), or pass them as clusters. If they are weights, as the third "
                "argument of MAPIE's fit is, pass them by name as sample_weight."
            )
    return folds


def restrict_folds(folds: list[Fold], rows: Ints) -> list[Fold]:
    """Restrict the folds to the ascending positions `rows`, and renumber the rows from zero.

    A fold that is left without held-out rows is dropped.
    """

    def positions(part: Ints) -> Ints:
        return rows.searchsorted(part[np.isin(part, rows)])

    smaller = (Fold(positions(fold.train), positions(fold.test)) for fold in folds)
    return [fold for fold in smaller if len(fold.test)]


def rows_by_fold_set(folds: list[Fold]) -> dict[tuple[int, ...], Ints]:
    """Group the held-out rows by the set of folds that hold them out.

    Each key is a tuple of fold numbers, and its value the rows that exactly those folds hold out.
    """
    holders: dict[int, list[int]] = {}
    for number, fold in enumerate(folds):
        for row in dict.fromkeys(fold.test.tolist()):
            holders.setdefault(row, []).append(number)
    rows_by_set: dict[tuple[int, ...], list[int]] = {}
    for row, fold_set in holders.items():
        rows_by_set.setdefault(tuple(fold_set), []).append(row)
    return {fold_set: np.array(rows) for fold_set, rows in rows_by_set.items()}
