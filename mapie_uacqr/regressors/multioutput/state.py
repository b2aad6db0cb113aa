"""Each target's regressor and the joint calibration, and the work that needs them all."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.online.adjustment import Follower
from mapie_uacqr.conformal.online.updating import Arrivals, check_misses, updated
from mapie_uacqr.conformal.plausibility import Probe, check_rows_stand_alone
from mapie_uacqr.conformal.thresholds.groups import take_groups
from mapie_uacqr.conformal.thresholds.quantile import UnboundedError
from mapie_uacqr.conformal.trained import rows_to_learn, split_and_forest_seeds
from mapie_uacqr.data.containers import row_width, take_rows
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.validation import as_clusters, check_order, take_params
from mapie_uacqr.data.target.limits import broken_once
from mapie_uacqr.data.target.windows import in_blocks
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.models.outputs import PREDICTED, Output, columns_of, predict_columns
from mapie_uacqr.regressors.base import delivered
from mapie_uacqr.regressors.checks import Caller, rows_to_predict
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor as Regressor
from mapie_uacqr.regressors.lifecycle import state_of
from mapie_uacqr.regressors.multioutput.inputs import Targets, params_of
from mapie_uacqr.regressors.multioutput.joint import JointScores, JointTarget
from mapie_uacqr.regressors.results.frames import are_missed
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import Chunks, join_chunks
from mapie_uacqr.utils.user_warnings import keeping_notices, noting_in_errors, tell

T = TypeVar("T")
_NAME = "MultiOutputConformalRegressor"


def _batch(regressor: Regressor, X: Table, params: Params | None) -> Batch:
    """Check rows as one target's own regressor does."""
    if (state := state_of(regressor)) is None:
        return columns_of(regressor.estimator).checked(X, _NAME, params)
    return rows_to_predict(state, Caller(_NAME, state.settings, "conformalize"), X, params)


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
    #: The learned limits that the band does not keep to.
    lifted: frozenset[str] = frozenset()
    #: Whether the intervals that `update` is given are the band. None until it has had some.
    is_given_the_band: bool | None = None

    @property
    def labels(self) -> list[str]:
        """What a frame calls each target."""
        return [
            str(name) for name in self.names or (f"y{at}" for at in range(len(self.regressors)))
        ]

    @property
    def columns(self) -> Columns:
        """The columns of X."""
        return state_of(self.regressors[0]).columns

    def for_each(self, job: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """Call `job` on each regressor in turn. A message that not all give names its targets."""
        results, told = [], dict[str, list[str]]()
        names = map(repr, self.names or range(len(self.regressors)))
        for name, *own in zip(names, self.regressors, *arguments, strict=True):
            note = f"\nThis came from the regressor of one target, {name}."
            with keeping_notices() as notices, noting_in_errors(note):
                results.append(job(*own))
            for message in dict.fromkeys(notices):
                told.setdefault(message, []).append(name)
        for message, whose in told.items():
            note = f"\nThis is about the target {', '.join(whose)}."
            tell(message if len(whose) == len(results) else message + note)
        return results

    def params_for(self, X: Table, params: Params | None) -> list[Params]:
        """Return each target's parameters of `predict`. A model of all targets runs here, once."""
        models = [regressor.estimator for regressor in self.regressors]
        if not all(isinstance(m, Output) and m.model is models[0].model for m in models):
            return params_of(params, len(models))
        with keeping_notices():  # Each target's regressor tells them.
            batch = _batch(self.regressors[0], X, params)
        if not batch.n_rows:
            return [params or {}] * len(models)

        def outputs_of(rows: slice) -> Floats:
            chunk = batch.take(rows)
            return predict_columns(models[0].model, chunk.X, chunk.params)

        outputs = join_chunks(outputs_of, Chunks(batch.n_rows, row_width(batch.X) + len(models)))
        return [(params or {}) | {PREDICTED: outputs[:, each.column].copy()} for each in models]

    def joint_scores(
        self,
        X: Table,
        Y: Targets,
        params: list[Params],
        rows: Ints,
        arrivals: Arrivals | None = None,
    ) -> tuple[Ends[Floats], Bools]:
        """Return scores of shape (n_rows, n_levels, n_targets), and which rows are wild."""

        def scores(regressor: Regressor, target: JointTarget, y: Any, own: Params) -> Any:
            state, batch = state_of(regressor), _batch(regressor, X, own).take(rows)
            follower = Follower(target.fitted)
            if arrivals is not None:
                follower = state.calibration.follower(len(rows), arrivals.groups, arrivals)
            return target.scores(follower, batch, state.target.labelled(batch.X, y[rows])[1])

        with keeping_notices():  # The regressors have told them.
            each, is_wild = zip(
                *self.for_each(scores, self.targets, Y.columns, params), strict=True
            )
        lower, upper = np.dstack([e.lower for e in each]), np.dstack([e.upper for e in each])
        return Ends(lower, upper), np.any(is_wild, axis=0)

    def calibrated(
        self, X: Table, Y: Targets, params: Params | None, groups: Any, clusters: ArrayLike | None
    ) -> "MultiOutputState":
        """Calibrate these new regressors, and then all targets on the rows that none learned."""
        n_rows, first, by_target = X.shape[0], self.regressors[0], self.params_for(X, params)
        rows, labels, lifted = np.arange(n_rows), as_clusters(clusters, n_rows), set[str]()

        def calibrate(regressor: Regressor, y: Any, own: Params) -> JointTarget:
            state = state_of(regressor.conformalize(X, y, own, groups=groups, clusters=clusters))
            # A new row breaks a limit that all others keep with a chance of 1 / (n + 1), for each
            # target. Where no row is such an exception, at most one of n + 1 can be, over all.
            if state.target.learns_whole:
                lifted.update(broken_once(state.target.labelled(X, y)[1], labels))
            return JointTarget.of(
                state.calibration.fitted, _batch(regressor, X, own), len(by_target)
            )

        state = replace(self, targets=self.for_each(calibrate, Y.columns, by_target))
        fitted = state_of(first).calibration.fitted
        if (points := by_target[0].get(PREDICTED)) is not None:
            y = state_of(first).target.labelled(X, Y.columns[0])[1]
            check_rows_stand_alone(fitted.points, Probe.of(Batch(X, params or {}), y, points))
        if any(regressor.n_calib_samples < n_rows for regressor in self.regressors):
            seed, _ = split_and_forest_seeds(first.random_state)  # All regressors share it.
            for regressor, y in zip(self.regressors, Y.columns, strict=True):
                blocks = in_blocks(state_of(regressor).target.labelled(X, y)[1], labels)
                learns = rows_to_learn(
                    Splitter.of(n_rows, blocks), groups, min(fitted.alphas), seed
                )
                rows = rows[~learns[rows]]
        joint = JointScores.of(
            fitted.alphas,
            state.joint_scores(X, Y, by_target, rows)[0],
            groups=take_groups(groups, rows),
            clusters=None if labels is None else labels[rows],
        )
        if all(state_of(regressor).calibration.following for regressor in self.regressors):
            joint = joint.for_following()
        return replace(state, joint=joint, lifted=frozenset(lifted))

    def band(
        self, X: Table, params: Params | None, groups: Any, *, allow_infinite: bool
    ) -> list[tuple[Floats, Floats]]:
        """Return each target's points, and its part of the band, which holds its own intervals."""
        assert self.joint is not None
        check_order(X, {"groups": groups})
        thresholds = self.joint.thresholds(X.shape[0], groups=groups, allow_infinite=allow_infinite)

        def part(regressor: Regressor, at: int, own: Params) -> tuple[Floats, Floats]:
            state, ends = (
                state_of(regressor),
                Ends(thresholds.lower[..., at], thresholds.upper[..., at]),
            )
            follower = state.calibration.follower(X.shape[0], groups)
            found = self.targets[at].predict(follower, _batch(regressor, X, own), ends)
            unlimited = replace(state, target=state.target.without(self.lifted))
            points, band = delivered(unlimited, found, allow_infinite=allow_infinite)
            # One threshold for each end needs more rows than the band does.
            with keeping_notices(), suppress(UnboundedError):
                points, alone = regressor.predict_interval(
                    X, allow_infinite_bounds=allow_infinite, groups=groups, predict_params=own
                )
                band[:, 0] = np.minimum(band[:, 0], alone[:, 0])
                band[:, 1] = np.maximum(band[:, 1], alone[:, 1])
            return points, band

        return self.for_each(part, range(len(self.targets)), self.params_for(X, params))

    def updated(
        self, X: Table, Y: Targets, params: Params | None, given: Floats | None, arrivals: Arrivals
    ) -> "MultiOutputState":
        """Give each target the rows in which it is known, and the band those in which all are."""
        assert self.joint is not None
        for_the_band = given if self.is_given_the_band else None
        for_each = None if self.is_given_the_band else given

        def update(regressor: Regressor, at: int, known: Bools, params: Params) -> Regressor:
            if not len(rows := np.flatnonzero(known)):
                return regressor
            own = arrivals.take(rows)
            return copy(regressor).update(
                take_rows(X, rows),
                Y.columns[at][rows],
                given=None if for_each is None else for_each[rows, at],
                groups=own.groups,
                clusters=own.clusters,
                window=own.window,
                gamma=own.gamma,
                predict_params=take_params(params, rows, len(known)),
            )

        def missed(regressor: Regressor, at: int) -> Bools:
            assert for_the_band is not None
            _, y = state_of(regressor).target.labelled(take_rows(X, whole), Y.columns[at][whole])
            return are_missed(y, for_the_band[whole, at])

        is_known, by_target = [~pd.isna(y) for y in Y.columns], self.params_for(X, params)
        positions, whole = range(len(is_known)), np.flatnonzero(np.all(is_known, axis=0))
        state = replace(self, regressors=self.for_each(update, positions, is_known, by_target))
        if not len(whole):
            return state
        own = arrivals.take(whole)
        if for_the_band is not None:
            own = replace(own, missed=np.any(self.for_each(missed, positions), axis=0))
        scores, is_wild = self.joint_scores(X, Y, by_target, whole, own)
        joint = updated(self.joint, scores, own, is_wild=is_wild)
        check_misses(self.joint, joint, "band")
        return replace(state, joint=joint)
