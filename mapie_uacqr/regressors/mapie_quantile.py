"""The split conformal regressor with the interface of MAPIE 0.9."""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.data.containers import as_table
from mapie_uacqr.data.rows.serial_correlation import check_serial_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.validation import per_row_params, row_independent_params, time_unit_of
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.registry import METHODS
from mapie_uacqr.models.fitting import weighted_sample
from mapie_uacqr.models.offsets import find_offsets
from mapie_uacqr.regressors.base import finalize_prediction, warn_unused
from mapie_uacqr.regressors.checks import validate_prediction_rows
from mapie_uacqr.regressors.results.dask_frames import flatten_predict_params, takes_dask
from mapie_uacqr.regressors.split import SplitRegressor
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.scores.methods import as_method
from mapie_uacqr.utils.aliases import Floats, Seed, Table, YRange
from mapie_uacqr.utils.settings import alphas_from_alpha, check_choice
from mapie_uacqr.utils.user_warnings import warn_user


class MapieQuantileRegressor(SplitRegressor, stored_as="MapieQuantileRegressor"):
    """MAPIE 0.9's `MapieQuantileRegressor`, with a choice of method and any model.

    Parameters
    ----------
    estimator : regressor, Pipeline, ensemble or list, default=None
        As in `ConformalizedQuantileRegressor`.
    method : str or score, default="quantile"
        "quantile" (MAPIE's CQR), "cqr", "cqr-r", "cqr-m", "dcp", "uacqr-s" or "uacqr-p".
        "auto" lets held-out rows choose among "uacqr-p", "uacqr-s" and "cqr".
    cv : {None, "split", "prefit"}, default=None
        With "prefit", the estimator is fitted already and `fit` only calibrates.
    alpha : float or list of float, default=0.1
        The miscoverage rate: the proportion of new targets that the intervals may miss.
    randomized, n_jobs, random_state, verbose, y_range : optional
        As in `ConformalizedQuantileRegressor`. `random_state` also seeds the split in `fit`.

    Attributes
    ----------
    estimators_, single_estimator_, conformity_scores_, conformity_scores, n_calib_samples : fitted
        As in MAPIE, and as in `ConformalizedQuantileRegressor`.
    method_, method_scores_ : str, and DataFrame
        As in `ConformalizedQuantileRegressor`.
    ensemble_, groups_, y_range_, whole_numbers_, n_features_in_, feature_names_in_ : fitted
        As in `ConformalizedQuantileRegressor`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import MapieQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method="uacqr-p", random_state=0).fit(X[:400], y[:400])
    >>> y_pred, y_pis = model.predict(X[400:])
    >>> y_pred.shape, y_pis.shape
    ((42,), (42, 2, 1))
    """

    valid_methods_: ClassVar[list[str]] = list(METHODS)
    _calibrating_step = "fit"

    def __init__(
        self,
        estimator: Any = None,
        method: str | IntervalScore = "quantile",
        cv: str | None = None,
        alpha: float | Iterable[float] = 0.1,
        randomized: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        y_range: YRange = None,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.cv = cv
        self.alpha = alpha
        self.randomized = randomized
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.y_range = y_range

    def _method_and_alphas(self) -> tuple[Method, tuple[Fraction, ...]]:
        check_choice("cv", self.cv, (None, "split", "prefit"))
        return as_method(self.method), alphas_from_alpha(self.alpha)

    @property
    def _is_prefit(self) -> bool:
        return self.cv == "prefit"

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        X_calib: Table = None,
        y_calib: ArrayLike | None = None,
        calib_size: float | None = 0.3,
        random_state: Seed = None,
        shuffle: bool | None = True,
        stratify: ArrayLike | None = None,
        *,
        clusters: ArrayLike | None = None,
        **fit_params: Any,
    ) -> "MapieQuantileRegressor":
        """Fit the ensemble afresh and calibrate it. With `cv="prefit"`, calibrate on X and y.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the labelled rows.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the training rows. Calibration is unweighted.
        groups : array-like of shape (n_samples,), default=None
            Ignored, as in MAPIE, with a warning. For coverage per group, see `conformalize`.
        X_calib, y_calib : table and array-like, default=None
            The calibration rows. Without them, X and y are split.
        calib_size : float, default=0.3
            The fraction of the rows that the split sets aside for calibration.
        random_state : int or RandomState, default=None
            Seeds the split. None is the regressor's `random_state`.
        shuffle : bool, default=True
            If False, the last rows are the calibration rows.
        stratify : array-like of shape (n_samples,), default=None
            Strata whose proportions the split preserves, as in `train_test_split`.
        clusters : array-like of shape (n_samples,), default=None
            Cluster IDs of rows that belong together, such as a patient's visits. The split,
            internal folds and bootstrap samples keep each cluster whole, and the guarantee is for a
            row of a new cluster.
        **fit_params : dict
            Passed to the estimator's `fit`. An offset such as `base_margin` is split along with the
            rows. With `cv="prefit"`, those with a value for each row go to its `predict`.

        Returns
        -------
        self : object
            The fitted and calibrated regressor.
        """
        method, _ = self._method_and_alphas()
        if groups is not None:
            warn_user(
                "fit ignores groups, as in MAPIE: its split does not keep them together. For that, "
                "pass them as clusters. For coverage per group, pass groups to conformalize."
            )
        if self._is_prefit:
            params, n_rows = flatten_predict_params(fit_params), as_table(X).shape[0]
            unused = {"X_calib": X_calib, "sample_weight": sample_weight}
            unused |= row_independent_params(params, n_rows)
            warn_unused(**{f"{name} with cv='prefit'": value for name, value in unused.items()})
            return self.conformalize(X, y, clusters=clusters, **per_row_params(params, n_rows))
        if (X_calib is None) != (y_calib is None):
            raise ValueError("Pass both X_calib and y_calib, or neither to have X and y split.")
        target = Target.from_y_range(self.y_range, time_unit_of(y))
        X, y = target.validate_X_y(X, y)
        sample = weighted_sample(
            self.estimator, X, y, fit_params | {"sample_weight": sample_weight}, clusters
        )
        if y_calib is not None:
            # Validate the calibration rows first, so that bad input does not waste a fit.
            X_calib, y_calib = target.validate_X_y(X_calib, y_calib)
            self._state = self._calibrate(
                self._fit_state(sample, target), X_calib, y_calib, {}
            ).state
            return self

        rows = np.arange(len(y))
        if sample.weights is not None and not method.follows_mapie:
            rows = np.flatnonzero(sample.weights)
            stratify = None if stratify is None else np.asarray(stratify)[rows]
        splitter = Splitter.from_clusters(
            len(rows), None if sample.clusters is None else sample.clusters[rows]
        )
        seed = self.random_state if random_state is None else random_state
        split = splitter.held_out(calib_size, seed, shuffle=shuffle, stratify=stratify)
        offsets = find_offsets(self.estimator, sample).accepted
        held_out = replace(sample, weights=None, params=offsets).take(rows[split.test])
        fit_state = self._fit_state(sample.take(rows[split.train]), target)
        state = self._calibrate(
            fit_state, held_out.X, held_out.y, held_out.params, clusters=held_out.clusters
        ).state
        if shuffle:
            check_serial_correlation(
                sample, rows[split.test], errors=state.calibration.scored.normal_residuals
            )
        self._state = state
        return self

    def conformalize(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        likelihood_ratio: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        **kwargs: Any,
    ) -> "MapieQuantileRegressor":
        """Calibrate on rows that the estimator has not seen, replacing the earlier calibration.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the calibration rows.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Does nothing, as in MAPIE, and warns: calibration is unweighted.
        groups : array-like of shape (n_samples,), default=None
            Group labels. Each group is calibrated separately, and gets the guarantee for itself.
        likelihood_ratio : array-like of shape (n_samples,), default=None
            For covariate shift: the density of X in the new population divided by its density in
            the calibration population, up to a constant factor.
        clusters : array-like of shape (n_samples,), default=None
            Cluster IDs of rows that belong together. The guarantee is for a row of a new cluster.
        **kwargs : dict
            Passed to the estimator's `predict`, here and in every later prediction.

        Returns
        -------
        self : object
            The calibrated regressor.
        """
        warn_unused(sample_weight=sample_weight)
        self._conformalize(
            X,
            y,
            flatten_predict_params(kwargs),
            groups=groups,
            likelihood_ratio=likelihood_ratio,
            clusters=clusters,
        )
        return self

    @takes_dask
    def predict(
        self,
        X: Table,
        ensemble: bool = False,
        alpha: float | Iterable[float] | None = None,
        optimize_beta: bool = False,
        allow_infinite_bounds: bool = False,
        symmetry: bool | None = True,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        **predict_params: Any,
    ) -> tuple[Floats, Floats]:
        """Return point predictions and intervals, as lazy Dask arrays for a Dask DataFrame.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        ensemble : bool, default=False
            Does nothing, as in MAPIE, and warns.
        alpha : float, default=None
            Does nothing, as in MAPIE, and warns. The level is the constructor's `alpha`.
        optimize_beta : bool, default=False
            Give each row its shortest interval, in place of one with equal tails. The guarantee
            is the same. With the method "quantile" it does nothing, as in MAPIE, and warns.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when calibration rows are too few.
        symmetry : bool, default=True
            One threshold for both ends. False calibrates each end separately, at half the
            miscoverage rate.
        groups : array-like of shape (n_samples,), default=None
            Each row's group label, if `conformalize` had groups.
        likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's likelihood ratio, if `conformalize` had ratios.
        **predict_params : dict
            Passed to the estimator's `predict`.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The point predictions.
        y_pis : ndarray of shape (n_samples, 2, n_levels)
            The lower bounds in `y_pis[:, 0]`, and the upper bounds in `y_pis[:, 1]`.
        """
        warn_unused(ensemble=ensemble, **{"alpha in predict": alpha})
        by_row = {"groups": groups, "likelihood_ratio": likelihood_ratio}
        state = self._calibrated_state("predict")
        calibration = state.calibration
        if optimize_beta:
            calibration = calibration.shortest("optimize_beta", per_side=not symmetry)
        prediction = calibration.predict(
            validate_prediction_rows(
                state, self._regressor_info(), X, flatten_predict_params(predict_params), **by_row
            ),
            groups=groups,
            ratios=likelihood_ratio,
            per_side=not symmetry,
            allow_infinite=allow_infinite_bounds,
        )
        return finalize_prediction(state, prediction, allow_infinite=allow_infinite_bounds)

    @takes_dask
    def predict_frame(
        self,
        X: Table,
        ensemble: bool = False,
        alpha: float | Iterable[float] | None = None,
        optimize_beta: bool = False,
        allow_infinite_bounds: bool = False,
        symmetry: bool | None = True,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        **predict_params: Any,
    ) -> Any:
        """Return point predictions and intervals as a data frame with named columns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        ensemble, alpha, optimize_beta, allow_infinite_bounds, symmetry : optional
            As in `predict`.
        groups, likelihood_ratio, **predict_params : optional
            As in `predict`.

        Returns
        -------
        frame : DataFrame of shape (n_samples, 1 + 2 * n_levels)
            `prediction`, then `lower_0.9` and `upper_0.9` for each confidence level. The frame is
            polars or Dask if X is, and otherwise pandas, with the index of X.
        """
        return self._predict_as_frame(
            X,
            ensemble=ensemble,
            alpha=alpha,
            optimize_beta=optimize_beta,
            allow_infinite_bounds=allow_infinite_bounds,
            symmetry=symmetry,
            groups=groups,
            likelihood_ratio=likelihood_ratio,
            predict_params=flatten_predict_params(predict_params),
        )

    def _predict_points_and_intervals(self, X: Table, **options: Any) -> tuple[Floats, Floats]:
        return self.predict(X, **options)
