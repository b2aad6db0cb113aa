"""Ensemble members obtained by refitting a quantile regressor on bootstrap samples.

Member b is fitted, at every quantile level, to the b-th bootstrap sample of the training rows, or
of whole clusters if clusters are given. The baseline is the members' mean or median.
"""

import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils.validation import has_fit_parameter

from mapie_uacqr.data.containers import holds_numbers, take_rows
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES
from mapie_uacqr.ensembles.refits.per_quantile import ModelGrid
from mapie_uacqr.models.cloning import set_seed, unfitted_copy
from mapie_uacqr.models.fitting import fit_model
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.models.quantiles import clone_for_quantile
from mapie_uacqr.models.sampling import explaining_fold_errors, fit_on_rows, uses_validation_split
from mapie_uacqr.models.wrappers import innermost_model, layers
from mapie_uacqr.utils.aliases import Floats, Ints, Seed
from mapie_uacqr.utils.compat import input_support
from mapie_uacqr.utils.jobs import draw_seeds, run_jobs
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.settings import check_choice, check_count
from mapie_uacqr.utils.user_warnings import warn_user

#: The size assumed for a fitted model that has not been measured, in the check that all members fit
#: in memory. Too large a value refuses feasible fits, and too small a value misses infeasible ones.
_MIN_MODEL_BYTES = 1000


def _fit_member(template: Any, seed: int | None, sample: Sample) -> Any:
    """Return `template` fitted to the bootstrap sample drawn with `seed`.

    If `seed` is None, the model is fitted to all rows.
    """
    if seed is None:
        return fit_model(template, sample)
    with explaining_fold_errors():
        return _fit_resample(template, seed, sample)


def _fit_resample(template: Any, seed: int, sample: Sample) -> Any:
    """Draw a bootstrap sample of rows or clusters, and return a model fitted to that sample."""
    n_rows = sample.n_rows
    rows = np.sort(Splitter.from_clusters(n_rows, sample.clusters).bag(seed))
    # A bootstrap sample repeats rows, so a model that splits off its own validation set would
    # validate on copies of its training rows. Give such a model each drawn row once, weighted by
    # the number of draws if it accepts weights.
    if uses_validation_split(template, n_rows):
        counts, rows = np.bincount(rows, minlength=n_rows), np.unique(rows)
        if has_fit_parameter(innermost_model(template), "sample_weight"):
            weights = 1.0 if sample.weights is None else sample.weights
            sample = replace(sample, weights=np.maximum(counts, 1) * weights)
    # A bootstrap sample can miss a category, which the model's encoder would then reject in
    # prediction, so `fit_on_rows` checks for that and refits. A bare model on numeric features has
    # no encoder, so it is fitted directly, without the cost of that check.
    if len(layers(template)) == 1 and holds_numbers(sample.X):
        return fit_model(template, sample.take(rows))

    def fit(part: Sample) -> Any:
        return fit_model(unfitted_copy(template), part)

    def predict(model: Any, other_rows: Ints) -> Floats:
        return predict_column(model, take_rows(sample.X, other_rows), {})

    return fit_on_rows(fit, predict, sample, rows).model


def _pickled_size(model: Any) -> int:
    """Return the size of the pickled model in bytes, or a lower bound if pickling fails."""
    try:
        return len(pickle.dumps(model))
    except (pickle.PicklingError, AttributeError, TypeError):
        # Some valid models cannot be pickled, such as those holding a lambda. The size serves only
        # to check that the ensemble fits in memory, so assume a small one rather than fail.
        return _MIN_MODEL_BYTES


class BootstrapEnsemble(ModelGrid, stored_as="BootstrapEnsemble"):
    """Refit a quantile regressor on bootstrap samples, or on all rows with different seeds.

    Each ensemble member is one model per quantile level, so fitting costs `n_members` times as much
    as for plain CQR. The point prediction is the members' combined estimate of the median.

    Parameters
    ----------
    estimator : regressor, bare or in a Pipeline or a search, default=None
        `QuantileRegressor`, `GradientBoostingRegressor`, `HistGradientBoostingRegressor`
        (the default), a LightGBM, XGBoost or CatBoost regressor, or a subclass. Its loss is
        set to the quantile loss. For any other class, give `quantile_param`.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        The quantile levels to fit. A conformal regressor sets them itself.
    n_members : int, default=20
        The number of refits for each quantile.
    resample : bool, default=True
        If False, members see all rows and differ only in their seeds: a deep ensemble.
    aggregate : {"mean", "median"}, default="mean"
        How the members combine into the baseline.
    quantile_param : str, default=None
        The estimator's parameter that takes the quantile.
    n_jobs : int, default=None
        The number of joblib workers for fitting and of threads for prediction. Results do not
        depend on it.
    random_state : int or RandomState, default=None
        Draws each member's sample and seed. The estimator's own seed is replaced.
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    estimators_ : list of lists
        For each member, its model for each of `quantiles_`.
    quantiles_ : tuple of float
        The quantile levels that were fitted.
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import QuantileRegressor
    >>> from mapie_uacqr import BootstrapEnsemble
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ensemble = BootstrapEnsemble(QuantileRegressor(alpha=0), n_members=5).fit(X, y)
    >>> ensemble.predict_members(X[:3], [0.05, 0.95]).shape
    (3, 2, 5)
    """

    def __init__(
        self,
        estimator: Any = None,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_members: int = 20,
        resample: bool = True,
        aggregate: str = "mean",
        quantile_param: str | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_members = n_members
        self.resample = resample
        self.aggregate = aggregate
        self.quantile_param = quantile_param
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _template(self) -> Any:
        """The unfitted estimator that every member copies: the user's, or else the default."""
        if self.estimator is None:
            return HistGradientBoostingRegressor(loss="quantile", quantile=0.5)
        return self.estimator

    def _input_support(self) -> dict[str, bool]:
        return input_support(self._template)

    @property
    def _keeps_weight_scale(self) -> bool:
        # A user who names the estimator's quantile parameter may have a class unknown to this
        # package. Rescaling the sample weights to mean one might change its fit, so keep them as
        # is.
        return self.quantile_param is not None

    def _aggregate(self, values: Floats) -> Floats:
        return np.median(values, axis=1) if self._by_median else values.mean(axis=1)

    def _require_memory(self, model_bytes: int) -> None:
        """Raise an error if all members' models, at `model_bytes` each, cannot fit in memory."""
        require_memory(
            float(self.n_members) * len(self.quantiles_) * model_bytes,
            f"{self.n_members} members with {len(self.quantiles_)} quantiles each",
            "Lower n_members, or ask for fewer levels (with DCP, a coarser grid).",
        )

    def _unfitted_member(self, seed: int, quantile: float) -> Any:
        """Return an unfitted copy of the estimator, set to this seed and quantile level."""
        model = clone_for_quantile(self._template, quantile, self.quantile_param)
        if not set_seed(model, seed, replace=True) and not self.resample:
            raise ValueError(
                f"{type(innermost_model(model)).__name__} has no random_state, so with "
                "resample=False all members would be the same. Use resample=True."
            )
        return model

    def _fit(self, sample: Sample) -> None:
        n_members = check_count("n_members", self.n_members, 2)
        check_choice("aggregate", self.aggregate, ("mean", "median"))
        self._by_median = self.aggregate == "median"
        self._require_memory(_MIN_MODEL_BYTES)
        jobs = (
            (self._unfitted_member(seed, quantile), seed if self.resample else None, sample)
            for seed in draw_seeds(self.random_state, n_members)
            for quantile in self.quantiles_
        )

        # Fit one model before starting the parallel jobs. Its size shows whether all models will
        # fit in memory, and invalid input fails early.
        template, seed, _ = next(jobs)
        first = _fit_member(template, seed, sample)
        self._require_memory(_pickled_size(first))
        models = [first, *run_jobs(_fit_member, list(jobs), self.n_jobs, self.verbose, "Members")]
        n_quantiles = len(self.quantiles_)
        self.estimators_ = [
            models[start : start + n_quantiles] for start in range(0, len(models), n_quantiles)
        ]
        if not self.resample:
            rows = take_rows(sample.X, slice(200))
            first, second = (predict_column(row[0], rows, {}) for row in self.estimators_[:2])
            if np.array_equal(first, second):
                warn_user(
                    "With resample=False the members are all the same: the estimator's fit "
                    "ignores its seed. Use resample=True, or let it subsample rows or features."
                )
