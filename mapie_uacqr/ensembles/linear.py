"""Linear quantile regression with standard errors: the paper's parametric approach.

At each quantile level q, the coefficients b minimize the pinball loss. Their sampling distribution
is approximated by a normal distribution with the sandwich covariance

    V = (X'WX)^-1 X'W D W X (X'WX)^-1 / f(0)^2,

where X is the design matrix, W holds the sample weights, f(0) is a kernel estimate of the density
of the residuals at zero, and D is diagonal, with q^2 for a positive residual and (1 - q)^2 for a
negative one. At a row x, the baseline is x'b, its standard error is sqrt(x'Vx), and each ensemble
member is x'b* for one draw b* from N(b, V).
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from sklearn.linear_model import QuantileRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_random_state

from mapie_uacqr.data.containers import dense_floats
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import (
    DEFAULT_QUANTILES,
    BaseEnsemble,
    quantile_index,
    refuse_params,
)
from mapie_uacqr.ensembles.interface import Traits
from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.utils.aliases import Floats, Seed, Table
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.settings import as_quantiles, check_count

#: A linear quantile regression passes exactly through some rows, so residuals below this many
#: standard deviations of y count as zero in the coefficients' covariance, which depends on the
#: residuals' signs. With too small a value rounding error decides the signs, and with too large a
#: value real residuals lose theirs.
_ZERO_RESIDUAL_TOLERANCE = 1e-7


def _density_at_quantile(y: Floats, residuals: Floats, quantile: float, weights: Floats) -> float:
    """Return a kernel estimate of the density of the quantile regression residuals at zero.

    The estimate uses the Epanechnikov kernel and the Hall-Sheather bandwidth. It is infinite if the
    residuals have no spread.
    """
    z = stats.norm.ppf(quantile)
    normal_factor = 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1)
    level_bandwidth = (stats.norm.ppf(0.975) ** 2 * normal_factor / len(y)) ** (1 / 3)
    # The Hall-Sheather bandwidth h is on the probability scale, and is large with few rows. Cap it
    # so that `quantile` - h and `quantile` + h stay inside (0, 1), where normal quantiles are
    # finite.
    level_bandwidth = min(level_bandwidth, 0.99 * quantile, 0.99 * (1 - quantile))
    spread = min(y.std(), stats.iqr(residuals) / 1.34) or residuals.std()
    if spread == 0:
        return np.inf
    bandwidth = spread * (
        stats.norm.ppf(quantile + level_bandwidth) - stats.norm.ppf(quantile - level_bandwidth)
    )
    kernel = 0.75 * np.maximum(1 - (residuals / bandwidth) ** 2, 0)
    return float(np.average(kernel, weights=weights) / bandwidth) or 1 / spread


def _covariance_root(
    design: Floats, y: Floats, coefficients: Floats, quantile: float, weights: Floats
) -> Floats:
    """Return the symmetric square root of the coefficients' sandwich covariance matrix.

    The coefficients are those of a linear quantile regression. The result has shape
    (n_coefficients, n_coefficients).
    """
    residuals = y - design @ coefficients
    residuals[np.abs(residuals) < _ZERO_RESIDUAL_TOLERANCE] = 0
    # In the sandwich covariance at quantile level q, a row contributes q^2 if it lies above the
    # fitted quantile and (1 - q)^2 if below. A row exactly on the fit gets the mean of the two.
    is_above = (np.sign(residuals) + 1) / 2
    gradient = np.sqrt(is_above * quantile**2 + (1 - is_above) * (1 - quantile) ** 2)
    bread = np.linalg.pinv(design.T @ (design * weights[:, None]), 1e-12, hermitian=True)
    influence = design * (weights * gradient)[:, None] @ bread
    influence /= _density_at_quantile(y, residuals, quantile, weights)
    _, singular_values, right_vectors = np.linalg.svd(influence, full_matrices=False)
    return right_vectors.T * singular_values @ right_vectors


class ParametricLinearEnsemble(BaseEnsemble, stored_as="ParametricLinearEnsemble"):
    """Linear quantile regression, with the sampling distribution of its coefficients.

    The baseline is the fitted linear quantile, and the point prediction is the fitted median.
    UACQR-S scales by the standard error of the fitted quantile. UACQR-P uses members whose
    coefficients are drawn from their asymptotic normal distribution. The covariance is the
    kernel sandwich estimate that statsmodels calls "robust".

    Parameters
    ----------
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        The quantile levels to fit, besides the median. A conformal regressor sets them itself.
    n_members : int, default=100
        The number of ensemble members, each of which is one draw of the coefficients.
    random_state : int or RandomState, default=None
        Seeds the draws of the coefficients.

    Attributes
    ----------
    coef_ : ndarray of shape (n_quantiles, n_features)
        The slopes, in the order of `quantiles_`.
    intercept_ : ndarray of shape (n_quantiles,)
        The intercepts, in the same order.
    quantiles_ : tuple of float
        The quantile levels that were fitted.
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import ParametricLinearEnsemble
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ParametricLinearEnsemble().fit(X, y).predict_spread(X[:3], [0.05, 0.95]).shape
    (3, 2)
    """

    def __init__(
        self,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_members: int = 100,
        random_state: Seed = None,
    ) -> None:
        self.quantiles = quantiles
        self.n_members = n_members
        self.random_state = random_state

    def _input_support(self) -> dict[str, bool]:
        return {"sparse": True}

    @property
    def member_count(self) -> int:
        return self._draws.shape[1]

    @property
    def traits(self) -> Traits:
        return Traits(self.quantiles_, has_spread=True, has_unbounded_spread=True)

    def _design_matrix(self, X: Floats) -> Floats:
        """Return a column of ones, followed by the standardized features."""
        return np.column_stack([np.ones(len(X)), (X - self._x_mean) / self._x_scale])

    def _fit(self, sample: Sample) -> None:
        refuse_params(sample.params, self)
        n_members = check_count("n_members", self.n_members, 2)
        X, y = dense_floats(sample.X), sample.y
        weights = np.ones(len(y)) if sample.weights is None else sample.weights
        n_coefficients = X.shape[1] + 1
        require_memory(8.0 * n_coefficients * n_members, f"{n_members} draws", "Lower n_members.")
        if 0.5 not in self.quantiles_:
            self.quantiles_ += (0.5,)

        # Standardize X and y, because quantile regression is solved as a linear program with
        # absolute tolerances, which would make its accuracy depend on the units of the data.
        scaler = StandardScaler().fit(X)
        self._x_mean, self._x_scale = scaler.mean_, scaler.scale_
        y_mean, y_scale = y.mean(), y.std() or 1.0
        design, target = self._design_matrix(X), (y - y_mean) / y_scale
        coefficients, covariance_roots = [], []
        for quantile in self.quantiles_:
            model = QuantileRegressor(
                quantile=quantile, alpha=0, fit_intercept=False, solver="highs-ipm"
            )
            coefficients.append(model.fit(design, target, sample_weight=weights).coef_)
            covariance_roots.append(
                _covariance_root(design, target, coefficients[-1], quantile, weights)
            )
        self._coefficients, self._covariance_roots = (
            y_scale * np.array(coefficients),
            y_scale * np.array(covariance_roots),
        )
        self._coefficients[:, 0] += y_mean
        self._draws = check_random_state(self.random_state).standard_normal(
            (n_coefficients, n_members)
        )
        self.coef_ = self._coefficients[:, 1:] / self._x_scale
        self.intercept_ = self._coefficients[:, 0] - self.coef_ @ self._x_mean

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        refuse_params(batch.params, self)
        design = self._design_matrix(dense_floats(batch.X))
        estimates = Estimates(
            design @ self._coefficients[quantile_index(0.5, self.quantiles_)]
            if request.point
            else None
        )
        for quantile in request.quantiles:
            position = quantile_index(quantile, self.quantiles_)
            prediction = design @ self._coefficients[position]
            if quantile in request.baseline:
                estimates.baseline[quantile] = prediction
            if quantile in request.spread:
                estimates.spread[quantile] = np.linalg.norm(
                    design @ self._covariance_roots[position], axis=1
                )
            if quantile in request.members:
                deviations = design @ (self._covariance_roots[position] @ self._draws)
                estimates.members[quantile] = RowMembers(prediction[:, None] + deviations)
        return estimates.checked(self)

    def predict_spread(self, X: Table, quantiles: Sequence[float]) -> Floats:
        """Predict the standard errors of the fitted quantiles.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        quantiles : sequence of float
            The quantile levels, each of which must be in `quantiles_`.

        Returns
        -------
        spread : ndarray of shape (n_samples, n_quantiles)
            The standard errors, in the units of y.
        """
        return self._predict_request(X, Request(spread=as_quantiles(quantiles)), {})
