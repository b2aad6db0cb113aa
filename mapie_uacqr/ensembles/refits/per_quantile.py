"""Ensembles that hold a separate fitted model for each quantile level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import (
    DEFAULT_QUANTILES,
    BaseEnsemble,
    central_quantiles,
    quantile_index,
)
from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.cloning import set_seed
from mapie_uacqr.models.fitting import fit_model
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE
from mapie_uacqr.models.outputs import predict_column, reported_columns
from mapie_uacqr.models.quantiles import clone_for_quantile
from mapie_uacqr.utils.aliases import Floats, Seed, Table
from mapie_uacqr.utils.jobs import run_jobs


class ModelGrid(BaseEnsemble):
    """Base class for ensembles with one fitted model per ensemble member and quantile level.

    `estimators_[b][j]` is the model of member b for `quantiles_[j]`. If there is only one list of
    models, it gives the quantile estimates directly, and the ensemble counts as having no members.
    """

    estimators_: list[list[Any]]

    @property
    def member_count(self) -> int:
        return len(self.estimators_) if len(self.estimators_) > 1 else 0

    def _aggregate(self, values: Floats) -> Floats:
        """Combine the members' predictions (n_samples, n_members) into one estimate per row."""
        return values.mean(axis=1)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        point_quantiles = central_quantiles(self.quantiles_) if request.point else ()
        estimates, aggregated = Estimates(), {}
        for quantile in dict.fromkeys(request.quantiles + point_quantiles):
            models = [row[quantile_index(quantile, self.quantiles_)] for row in self.estimators_]
            values = np.column_stack(
                [predict_column(model, batch.X, batch.params) for model in models]
            )
            aggregated[quantile] = self._aggregate(values)
            if quantile in request.members:
                estimates.members[quantile] = RowMembers(values)
        estimates.baseline = {quantile: aggregated[quantile] for quantile in request.baseline}
        if request.point:
            estimates.point = np.mean(
                [aggregated[quantile] for quantile in point_quantiles], axis=0
            )
        return estimates


class PerQuantileModels(ModelGrid, stored_as="PerQuantileModels"):
    """One model for each quantile level, fitted on all training rows, as in MAPIE's CQR.

    Sample weights are normally rescaled to mean one. With `as_in_mapie` they are passed on
    unchanged, to reproduce MAPIE: their scale changes the effective strength of a model's penalty.
    """

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        quantile_param: str | None = None,
        as_in_mapie: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.quantile_param = quantile_param
        self.as_in_mapie = as_in_mapie
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_fitted(
        cls, models: Sequence[Any], quantiles: Sequence[float], X: Table
    ) -> "PerQuantileModels":
        """Wrap prefit models: a list with one per quantile level, or one such list per member."""
        nested = len(models) > 0 and all(
            isinstance(row, list | tuple | np.ndarray) for row in models
        )
        rows = [list(row) for row in models] if nested else [list(models)]
        if any(len(row) != len(quantiles) for row in rows):
            raise ValueError(
                f"You need to have provided {len(quantiles)} different estimators, fitted for the "
                f"quantiles {[round(q, 9) for q in quantiles]} in that order: the lower and upper "
                "quantile of each level, and then the median. If the models are the members of a "
                "deep ensemble, their mean and standard deviation are the outputs to calibrate. "
                f"{HOW_TO_DECLARE}"
            )
        if not all(hasattr(model, "predict") for row in rows for model in row):
            raise ValueError(
                f"Invalid estimator. Each model in a prefit list needs `predict`. {HOW_TO_DECLARE}"
            )
        self = cls(models, quantiles)
        self._record_columns(reported_columns(rows[0][0], X))
        self.estimators_ = rows
        return self

    @property
    def _keeps_weight_scale(self) -> bool:
        return self.as_in_mapie or self.quantile_param is not None

    def _fit(self, sample: Sample) -> None:
        models = [
            clone_for_quantile(self.estimator, q, self.quantile_param) for q in self.quantiles_
        ]
        for model in models:
            set_seed(model, self.random_state)
        jobs = [(model, sample) for model in models]
        self.estimators_ = [run_jobs(fit_model, jobs, self.n_jobs, self.verbose, "Quantiles")]
