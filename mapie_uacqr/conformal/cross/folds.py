"""The folds of a cross-conformal regressor, and which of them hold out each row."""

import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, LeaveOneOut, check_cv

from ...calibration.groups import factorize
from ...support.aliases import Floats, Ints, Seed, Table
from ...support.notices import tell


class Fold(NamedTuple):
    """The rows that a model trains on, and those that it scores."""

    train: Ints
    test: Ints


def make_folds(cv: Any, X: Table, y: Floats, groups: Any, seed: Seed) -> list[Fold]:
    """Return MAPIE's folds. Warn of those that the proof does not cover."""
    if isinstance(cv, str) or (isinstance(cv, Integral) and int(cv) < 2 and cv != -1):
        raise ValueError(
            f"Invalid cv: {cv!r}. Pass a number of folds (at least 2), -1 for leave-one-out, a "
            "scikit-learn splitter, or 'oob'."
        )
    if cv is None or isinstance(cv, Integral):
        cv = LeaveOneOut() if cv == -1 else KFold(cv or 5, shuffle=True, random_state=seed)
    positions = np.arange(len(y))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")  # We say it below.
        folds = [Fold(positions[a], positions[b]) for a, b in check_cv(cv).split(X, y, groups)]
    if not folds or any(np.isin(fold.test, fold.train).any() for fold in folds):
        raise ValueError(
            "cv must hold rows out, and train on others. Use a splitter such as KFold."
        )
    if (np.bincount(np.concatenate([fold.test for fold in folds]), minlength=len(y)) != 1).any():
        tell(
            f"cv={type(cv).__name__} does not hold every row out exactly once. Each row is scored "
            "only by the models that held it out, but the proof of coverage does not cover such "
            "splits. For that, use KFold or GroupKFold."
        )
    if groups is not None:
        codes, _ = factorize(np.where(pd.isna(groups), "", np.asarray(groups, object)), len(y))
        if any(np.isin(codes[fold.test], codes[fold.train]).any() for fold in folds):
            tell(
                f"cv={type(cv).__name__} ignores groups, and puts rows of one group on both sides "
                "of a split. Use cv=GroupKFold()."
            )
    return folds


def among(folds: list[Fold], rows: Ints) -> list[Fold]:
    """Return the folds of some rows alone, which are ascending, by their positions among them."""

    def positions(part: Ints) -> Ints:
        return rows.searchsorted(part[np.isin(part, rows)])

    smaller = (Fold(positions(fold.train), positions(fold.test)) for fold in folds)
    return [fold for fold in smaller if len(fold.test)]


def teams_of(folds: list[Fold]) -> dict[tuple[int, ...], Ints]:
    """Return the rows that each set of folds, and no other fold, holds out."""
    holders: dict[int, list[int]] = {}
    for number, fold in enumerate(folds):
        for row in dict.fromkeys(fold.test.tolist()):
            holders.setdefault(row, []).append(number)
    teams: dict[tuple[int, ...], list[int]] = {}
    for row, team in holders.items():
        teams.setdefault(tuple(team), []).append(row)
    return {team: np.array(rows) for team, rows in teams.items()}
