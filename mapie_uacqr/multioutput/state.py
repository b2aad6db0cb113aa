"""Each target's regressor and the joint calibration, and the work that needs them all."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..calibration.groups import Groups, take_groups
from ..conformal.trained import rows_to_learn, split_and_forest_seeds
from ..regressors.base import delivered
from ..regressors.checks import Caller, rows_to_predict
from ..regressors.conformalized import ConformalizedQuantileRegressor as Regressor
from ..regressors.split_base import calibrated_state
from ..rows.splitter import Splitter
from ..storage.format import Stored
from ..support.aliases import Bools, Floats, Ints, Params, Table
from ..support.jobs import run_jobs
from ..support.notices import keeping_notices
from ..tables.batch import Batch
from ..tables.containers import take_rows
from ..tables.labelled import as_clusters, take_params
from .inputs import Targets
from .joint import JointScores, JointTarget

T = TypeVar("T")


def for_each(job: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
    """Run a job for each target. A warning that several give is told once."""
    return run_jobs(job, list(zip(*arguments, strict=True)), n_jobs=None, verbose=0, title="")


def _batch(regressor: Regressor, X: Table, params: Params | None, groups: Any) -> Batch:
    """Check rows as one target's own regressor does."""
    state = calibrated_state(regressor, "predict_interval")
    caller = Caller("MultiOutputConformalRegressor", state.settings, "conformalize")
    return rows_to_predict(state, caller, X, params, groups=groups)


def _around(joint: Floats, alone: Floats) -> Floats:
    """Widen a band to a target's own finite bounds, which come from other quantiles."""
    alone = np.where(np.isfinite(alone), alone, joint)
    lower, upper = np.minimum(joint[:, 0], alone[:, 0]), np.maximum(joint[:, 1], alone[:, 1])
    return np.stack([lower, upper], axis=1)


@dataclass(frozen=True, kw_only=True)
class MultiOutputState(Stored, stored_as="MultiOutputState"):
    """What has been fitted. It is replaced whole, or not at all."""

    regressors: list[Regressor]
    names: tuple[Any, ...] | None
    #: The `snapshot` of the settings that it follows.
    settings: Params
    #: Empty and None before `conformalize`.
    targets: Sequence[JointTarget] = ()
    joint: JointScores | None = None

    def joint_scores(self, X: Table, Y: Targets, params: Params | None, rows: Ints) -> Floats:
        """Score rows that the regressors have just taken: shape (n_rows, n_levels, n_targets)."""
        by_target = []
        with keeping_notices():  # The regressors have told them.
            for regressor, target, y in zip(self.regressors, self.targets, Y.columns, strict=True):
                own = calibrated_state(regressor, "update").target
                _, y = own.labelled(take_rows(X, rows), y[rows])
                by_target.append(target.scores(_batch(regressor, X, params, None).take(rows), y))
        return np.stack(by_target, axis=2)

    def calibrated(
        self, X: Table, Y: Targets, params: Params | None, groups: Any, clusters: ArrayLike | None
    ) -> "MultiOutputState":
        """Calibrate the regressors in place, and then all targets on the rows that none learned."""

        def calibrate(regressor: Regressor, y: Any) -> JointTarget:
            regressor.conformalize(X, y, params, groups=groups, clusters=clusters)
            fitted = calibrated_state(regressor, "conformalize").calibration.fitted
            return JointTarget.of(fitted, _batch(regressor, X, params, groups), len(Y.columns))

        state = replace(self, targets=for_each(calibrate, self.regressors, Y.columns))
        first, n_rows = self.regressors[0], X.shape[0]
        alphas = calibrated_state(first, "conformalize").calibration.fitted.alphas
        rows, labels = np.arange(n_rows), as_clusters(clusters, n_rows)
        if any(regressor.n_calib_samples < n_rows for regressor in self.regressors):
            seed, _ = split_and_forest_seeds(first.random_state)  # All regressors share it.
            rows = rows[~rows_to_learn(Splitter.of(n_rows, labels), groups, min(alphas), seed)]
        known, codes = Groups.of(take_groups(groups, rows), len(rows))
        joint = JointScores(
            alphas=alphas,
            scores=state.joint_scores(X, Y, params, rows),
            groups=known,
            codes=codes,
            clusters=Splitter.of(len(rows), None if labels is None else labels[rows]).clusters,
        )
        return replace(state, joint=joint)

    def band(
        self, X: Table, params: Params | None, groups: Any, *, allow_infinite: bool
    ) -> list[tuple[Floats, Floats]]:
        """Return each target's points, and its part of the joint intervals."""

        def part(regressor: Regressor, target: JointTarget, own: Floats) -> tuple[Floats, Floats]:
            found = target.predict(_batch(regressor, X, params, groups), own)
            state = calibrated_state(regressor, "predict_interval")
            points, joint = delivered(state, found, allow_infinite=allow_infinite)
            with keeping_notices():  # They would be about other intervals.
                _, alone = regressor.predict_interval(
                    X, allow_infinite_bounds=True, groups=groups, predict_params=params
                )
            return points, _around(joint, alone)

        assert self.joint is not None
        cutoffs = self.joint.cutoffs(groups, X.shape[0], allow_infinite=allow_infinite)
        return for_each(part, self.regressors, self.targets, list(cutoffs.transpose(2, 0, 1)))

    def updated(
        self,
        X: Table,
        Y: Targets,
        params: Params | None,
        groups: Any,
        *,
        window: int | None,
        gamma: float | None,
    ) -> "MultiOutputState":
        """Give each target the rows in which it is known, and the band those in which all are."""

        def update(regressor: Regressor, y: Any, known: Bools) -> Regressor:
            if not len(rows := np.flatnonzero(known)):
                return regressor
            return copy(regressor).update(
                take_rows(X, rows),
                y[rows],
                groups=take_groups(groups, rows),
                window=window,
                gamma=gamma,
                predict_params=take_params(params or {}, rows, len(y)),
            )

        is_known = ~np.array([pd.isna(column) for column in Y.columns])
        state = replace(
            self, regressors=for_each(update, self.regressors, Y.columns, list(is_known))
        )
        if not len(whole := np.flatnonzero(is_known.all(axis=0))):
            return state
        assert self.joint is not None
        scores = self.joint_scores(X, Y, params, whole)
        joint = self.joint.updated(scores, take_groups(groups, whole), window=window, gamma=gamma)
        return replace(state, joint=joint)
