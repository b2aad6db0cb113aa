"""The fitted state of the multi-output regressor, and the steps that involve all targets.

The state holds a split conformal regressor per target, and the scores for the simultaneous band.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.online.updating import (
    UpdateOptions,
    are_missed,
    update_scores,
    warn_of_undercoverage,
    working_rates,
)
from mapie_uacqr.conformal.plausibility import Probe, check_batch_independence
from mapie_uacqr.conformal.thresholds.groups import take_groups
from mapie_uacqr.conformal.thresholds.quantile import UnboundedError
from mapie_uacqr.data.containers import row_width, take_rows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.validation import as_clusters, check_index_order, take_params
from mapie_uacqr.data.target.limits import restrictions_violated_once
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.models.outputs import PRECOMPUTED_KEY, Output, predict_columns, reported_columns
from mapie_uacqr.regressors.base import finalize_prediction
from mapie_uacqr.regressors.checks import RegressorInfo, validate_prediction_rows
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor as Regressor
from mapie_uacqr.regressors.lifecycle import state_of
from mapie_uacqr.regressors.multioutput.inputs import TargetColumns, params_per_target
from mapie_uacqr.regressors.multioutput.joint import (
    CalibratedMethod,
    JointScores,
    JointTarget,
    method_for_band,
    predict_together,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import Chunks, join_chunks
from mapie_uacqr.utils.user_warnings import append_to_errors, collect_warnings, warn_user

T = TypeVar("T")
_NAME = "MultiOutputConformalRegressor"


def _validated_batch(regressor: Regressor, X: Table, params: Params | None) -> Batch:
    """Validate X as one target's `regressor` would, and return the rows as a batch."""
    if (state := state_of(regressor)) is None:
        return reported_columns(regressor.estimator).checked_batch(X, _NAME, params)
    return validate_prediction_rows(
        state, RegressorInfo(_NAME, state.settings, "conformalize"), X, params
    )


def _stack_targets(scores: Sequence[Ends[Floats]]) -> Ends[Floats]:
    """Join the targets' conformity scores, to shape (n_rows, n_levels, n_targets) at each end."""
    return Ends(
        np.dstack([each.lower for each in scores]), np.dstack([each.upper for each in scores])
    )


@dataclass(frozen=True, kw_only=True)
class MultiOutputState(Stored, stored_as="MultiOutputState"):
    """Everything that a multi-output regressor has learned, as one immutable record."""

    regressors: list[Regressor]
    #: The column names of Y, or None if Y had none.
    names: tuple[Any, ...] | None
    #: The multi-output regressor's parameters when this state was built, from `snapshot_settings`.
    settings: Params
    #: Each target's nested family of intervals for the band that covers all targets at once. Empty
    #: before `conformalize`.
    targets: Sequence[JointTarget] = ()
    #: The conformity scores that set the thresholds of the band that covers all targets at once.
    #: None before `conformalize`.
    joint: JointScores | None = None
    #: The kinds of constraint inferred for y, such as non-negativity, that are not applied to the
    #: band that covers all targets at once. A kind is listed if exactly one calibration row or
    #: cluster violated it for some target. Otherwise the targets' losses of coverage from wrongly
    #: inferred constraints could add up.
    dropped_limits: frozenset[str] = frozenset()
    #: Whether the earlier predictions that the user passes to `update` as `given` are the band that
    #: covers all targets at once (True) or each target's own intervals (False). None until `update`
    #: has received `given`.
    given_is_band: bool | None = None

    @property
    def target_names(self) -> list[str]:
        """The targets' names as strings, or "y0", "y1" and so on if Y had no column names."""
        return [
            str(name)
            for name in self.names or (f"y{position}" for position in range(len(self.regressors)))
        ]

    @property
    def columns(self) -> Columns:
        """The description of the columns of X that the regressors were fitted on."""
        return state_of(self.regressors[0]).columns

    def for_each(self, job: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """Return `job(regressor, *args)` for each target's regressor, called in turn.

        Each sequence in `arguments` has one entry per target. Each distinct warning is issued once.
        An error, or a warning that only some targets raise, gets a note that names the targets.
        """
        results, targets_by_message = [], dict[str, list[str]]()
        names = map(repr, self.names or range(len(self.regressors)))
        for name, *job_arguments in zip(names, self.regressors, *arguments, strict=True):
            note = f"\nThis came from the regressor of one target, {name}."
            with collect_warnings() as messages, append_to_errors(note):
                results.append(job(*job_arguments))
            for message in dict.fromkeys(messages):
                targets_by_message.setdefault(message, []).append(name)
        for message, affected in targets_by_message.items():
            note = f"\nThis is about the target {', '.join(affected)}."
            warn_user(message if len(affected) == len(results) else message + note)
        return results

    def predict_params_per_target(self, X: Table, params: Params | None) -> list[Params]:
        """Return one dict of `predict` parameters for each target.

        If all targets are outputs of one trained model, that model predicts X once here, and each
        dict carries its target's predictions under the key `PRECOMPUTED_KEY`.
        """
        models = [regressor.estimator for regressor in self.regressors]
        if not all(isinstance(m, Output) and m.model is models[0].model for m in models):
            return params_per_target(params, len(models))
        # Silence warnings about X here: each target's regressor validates X again later, and the
        # user would get them twice.
        with collect_warnings():
            batch = _validated_batch(self.regressors[0], X, params)
        if not batch.n_rows:
            return [params or {}] * len(models)

        def outputs_of(rows: slice) -> Floats:
            chunk = batch.take(rows)
            return predict_columns(models[0].model, chunk.X, chunk.params)

        outputs = join_chunks(outputs_of, Chunks(batch.n_rows, row_width(batch.X) + len(models)))
        return [
            (params or {}) | {PRECOMPUTED_KEY: outputs[:, each.column].copy()} for each in models
        ]

    def calibrate(
        self,
        X: Table,
        Y: TargetColumns,
        params: Params | None,
        groups: Any,
        clusters: ArrayLike | None,
    ) -> "MultiOutputState":
        """Calibrate each target's regressor in place, and return the state with a joint band.

        The regressors must be fresh copies. The band, which covers all targets at once, is
        calibrated only on rows that no regressor has used to learn a prefit model's error
        distribution.
        """
        n_rows = X.shape[0]
        first = self.regressors[0]
        by_target = self.predict_params_per_target(X, params)
        cluster_ids, dropped = as_clusters(clusters, n_rows), set[str]()
        for_band = partial(method_for_band, n_targets=len(by_target))

        def calibrate_target(
            regressor: Regressor, y: Any, target_params: Params
        ) -> tuple[JointTarget, Ints, Ends[Floats]]:
            state, scored_rows, (scores,) = regressor._conformalize(  # noqa: SLF001
                X, y, target_params, groups=groups, clusters=clusters, also_score=[for_band]
            )
            # Imposing a constraint inferred for y, such as non-negativity, costs up to 1 / (n + 1)
            # of coverage, and when all targets must be covered at once these costs could add up. So
            # a kind of constraint is dropped for all targets if one calibration row alone violates
            # it for some target. Otherwise only the new row among the n + 1 can be such an
            # exception, which keeps the total cost within 1 / (n + 1).
            if state.target.learns_whole:
                dropped.update(
                    restrictions_violated_once(state.target.validate_X_y(X, y)[1], cluster_ids)
                )
            batch = _validated_batch(regressor, X, target_params)
            target = JointTarget.from_method(for_band(state.calibration.fitted), batch)
            return target, scored_rows, target.without_units(scores)

        targets, scored_rows, scores = zip(
            *self.for_each(calibrate_target, Y.columns, by_target), strict=True
        )
        state, rows = replace(self, targets=list(targets)), reduce(np.intersect1d, scored_rows)
        fitted = state_of(first).calibration.fitted
        if (points := by_target[0].get(PRECOMPUTED_KEY)) is not None:
            y = state_of(first).target.validate_X_y(X, Y.columns[0])[1]
            check_batch_independence(
                fitted.points, Probe.from_batch(Batch(X, params or {}), y, points)
            )
        shared = [np.intersect1d(own, rows, return_indices=True)[1] for own in scored_rows]
        joint = JointScores.from_scores(
            fitted.alphas,
            _stack_targets(
                [Ends(each.lower[k], each.upper[k]) for each, k in zip(scores, shared, strict=True)]
            ),
            groups=take_groups(groups, rows),
            clusters=None if cluster_ids is None else cluster_ids[rows],
        )
        return replace(state, joint=joint, dropped_limits=frozenset(dropped))

    def predict_band(
        self, X: Table, params: Params | None, groups: Any, *, allow_infinite: bool
    ) -> list[tuple[Floats, Floats]]:
        """Return each target's point predictions, and intervals that cover all targets at once.

        The intervals have shape (n_rows, 2, n_levels). They are widened where necessary to contain
        the target's marginal intervals.
        """
        assert self.joint is not None
        check_index_order(X, {"groups": groups})
        thresholds = self.joint.thresholds(X.shape[0], groups=groups, allow_infinite=allow_infinite)

        def predict_target(
            regressor: Regressor, position: int, target_params: Params
        ) -> tuple[Floats, Floats]:
            state, batch = state_of(regressor), _validated_batch(regressor, X, target_params)
            own = state.calibration
            ends = Ends(thresholds.lower[..., position], thresholds.upper[..., position])
            methods = [self.targets[position].with_thresholds(ends)]
            # The band that covers all targets at once is widened to contain this target's own
            # intervals, so get their thresholds too. With a threshold for each end, they can need
            # more calibration rows than the band. If that raises an error, skip the widening.
            with collect_warnings(), suppress(UnboundedError):
                own_ends = own.thresholds(
                    batch,
                    groups=groups,
                    per_side=own.fitted.method.follows_mapie,
                    allow_infinite=allow_infinite,
                )
                methods.append(CalibratedMethod(own.fitted, own_ends, own.swap_crossed))
            joint, *marginal = predict_together(methods, own.adjusted(batch, groups))
            band_state = replace(state, target=state.target.without(self.dropped_limits))
            points, band = finalize_prediction(band_state, joint, allow_infinite=allow_infinite)
            if marginal:
                with collect_warnings(), suppress(UnboundedError):
                    points, intervals = finalize_prediction(
                        state, marginal[0], allow_infinite=allow_infinite
                    )
                    band[:, 0] = np.minimum(band[:, 0], intervals[:, 0])
                    band[:, 1] = np.maximum(band[:, 1], intervals[:, 1])
            return points, band

        return self.for_each(
            predict_target, range(len(self.targets)), self.predict_params_per_target(X, params)
        )

    def updated(
        self,
        X: Table,
        Y: TargetColumns,
        params: Params | None,
        given: Floats | None,
        arrivals: UpdateOptions,
    ) -> "MultiOutputState":
        """Return the state after an online update with rows whose targets may be partly missing.

        Each target's regressor gets the rows in which that target is known, and the band that
        covers all targets at once gets the rows in which all targets are known. `given` holds the
        intervals that were predicted for these rows, if the user has passed them.
        """
        assert self.joint is not None
        band, given_band = self.joint, given if self.given_is_band else None
        given_marginal = None if self.given_is_band else given

        def update(regressor: Regressor, position: int, known: Bools, params: Params) -> Any:
            if not len(rows := np.flatnonzero(known)):
                return None
            selected = arrivals.take(rows)
            if given_band is not None:
                # The user passed the issued simultaneous band. Its misses are not those of this
                # target's marginal intervals, so use it only to estimate how late targets arrive.
                rates = working_rates(band, band.groups.extended(selected.groups, len(rows))[1])
                selected = replace(selected, issued=given_band[rows, position, :, 0], rates=rates)
            return regressor._update(  # noqa: SLF001
                take_rows(X, rows),
                Y.columns[position][rows],
                None if given_marginal is None else given_marginal[rows, position],
                selected,
                take_params(params, rows, len(known)),
                also_score=[self.targets[position].fitted],
            )

        def missed(regressor: Regressor, position: int) -> Bools:
            assert given_band is not None
            _, y = state_of(regressor).target.validate_X_y(
                take_rows(X, complete_rows), Y.columns[position][complete_rows]
            )
            return are_missed(y, given_band[complete_rows, position])

        is_known = [~pd.isna(y) for y in Y.columns]
        by_target = self.predict_params_per_target(X, params)
        positions, is_complete = range(len(is_known)), np.all(is_known, axis=0)
        state = replace(self, regressors=[copy(regressor) for regressor in self.regressors])
        results = state.for_each(update, positions, is_known, by_target)
        if not len(complete_rows := np.flatnonzero(is_complete)):
            return state
        delay = max(result.calibration.delay for result in results)
        selected = replace(arrivals.take(complete_rows), delay=delay)
        if given_band is not None:
            selected = replace(selected, missed=np.any(self.for_each(missed, positions), axis=0))
        scores, outliers = [], []
        for target, known, result in zip(self.targets, is_known, results, strict=True):
            rows, (ends,) = is_complete[known], result.other_scores
            scores.append(target.without_units(Ends(ends.lower[rows], ends.upper[rows])))
            outliers += [] if result.is_outlier is None else [result.is_outlier[rows]]
        any_outlier = np.any(outliers, axis=0) if outliers else None
        joint = update_scores(self.joint, _stack_targets(scores), selected, is_outlier=any_outlier)
        warn_of_undercoverage(self.joint, joint, "band")
        return replace(state, joint=joint)
