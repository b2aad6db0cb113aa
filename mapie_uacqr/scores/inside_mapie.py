"""Make this package's conformity scores work inside MAPIE's own split conformal regressors.

MAPIE asks for the calibration scores before it says which confidence level it wants, but these
scores depend on the level. So the array that MAPIE stores also carries the calibration rows, and
the calibration is redone whenever other levels are requested. The score object itself stays
stateless, and can serve several regressors.
"""

from copy import deepcopy
from fractions import Fraction
from typing import Any

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedMethod, listed_quantiles
from mapie_uacqr.conformal.split import Calibrated, SplitCalibration
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import validate_X_y
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES
from mapie_uacqr.ensembles.prefit import ensemble_from_prefit
from mapie_uacqr.methods.base import Method
from mapie_uacqr.models.wrappers import final_step
from mapie_uacqr.storage.format import Named, Stored
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.settings import alphas_from_alpha

_REMEDY = (
    "Use SplitConformalRegressor(ensemble, conformity_score=score, prefit=True), or "
    "MapieRegressor(ensemble, cv='prefit') on MAPIE 0.9, with the fitted ensemble that the score "
    "has. For cross-validation, use mapie_uacqr.CrossConformalizedQuantileRegressor."
)


class CalibrationRows(Stored, stored_as="CalibrationRows"):
    """The calibration rows, and a cached calibration for the last confidence levels asked for."""

    def __init__(self, name: str, method: Method, ensemble: Any, X: Table, y: Floats) -> None:
        self.name, self.method, self.ensemble, self.X, self.y = (
            name,
            method,
            ensemble,
            deepcopy(X),
            y,
        )
        fitted = getattr(final_step(ensemble), "quantiles_", DEFAULT_QUANTILES)
        lowest = min(fitted) if min(fitted) < 0.5 else DEFAULT_QUANTILES[0]
        self.latest, probe, *_ = self._calibrate(alphas_from_alpha(2 * lowest))
        if (seen := self.latest.fitted.ensemble.seen_rows) is not None:
            seen.check(Sample(X, y))
        self.latest.check_outputs(probe, is_prefit=True)
        scores = self.latest.scored.scores
        #: The conformity scores that MAPIE stores. They depend on the confidence level, which MAPIE
        #: gives only later, so these use the highest level that the ensemble's quantiles were
        #: fitted for.
        self.scores = np.maximum(scores.lower, scores.upper)[:, 0]

    def _calibrate(self, alphas: tuple[Fraction, ...]) -> Calibrated:
        ensemble = ensemble_from_prefit(
            self.ensemble, listed_quantiles(alphas), self.X, {}, self.name
        )
        batch = ensemble.fitted_columns.checked_batch(self.X, self.name, widens=True)
        return SplitCalibration.calibrate(
            FittedMethod.from_ensemble(ensemble, self.method, alphas, batch), batch, self.y
        )

    def calibration_for(self, alphas: tuple[Fraction, ...]) -> SplitCalibration:
        """Return the calibration at the miscoverage rates `alphas`, recomputed if they changed."""
        calibration = self.latest
        if calibration.fitted.alphas != alphas:
            calibration = self.latest = self._calibrate(alphas).calibration
        return calibration


class ScoresWithRows(Named, np.ndarray, stored_as="ScoresWithRows"):
    """An array of conformity scores that carries its calibration rows in the attribute `rows`.

    Pickling and deep copies keep the rows. In slices and other derived arrays, `rows` is None.
    """

    rows: CalibrationRows | None = None

    def __new__(cls, scores: Floats, rows: CalibrationRows | None) -> "ScoresWithRows":
        array = scores.view(cls)
        array.rows = rows
        return array

    def __reduce__(self) -> tuple[Any, ...]:
        return ScoresWithRows, (np.asarray(self), self.rows)

    def __deepcopy__(self, memo: Any) -> "ScoresWithRows":
        return ScoresWithRows(np.array(self), deepcopy(self.rows, memo))


def score_rows(
    name: str, method: Method, ensemble: Any, X: Table, y: Floats, y_pred: Floats
) -> Floats:
    """Return the conformity scores for MAPIE to store, with the calibration rows attached.

    The rows allow recalibration at whichever confidence level MAPIE asks for later. `name` is the
    score's class name, for messages. Raise an error unless MAPIE's point predictions `y_pred` are
    those of `ensemble`, since MAPIE would then be using another model.
    """
    if ensemble is None or X is None:
        raise ValueError(f"Inside MAPIE, the score needs X and {name}(ensemble=...). {_REMEDY}")
    X, y = validate_X_y(X, y)
    rows = CalibrationRows(name, method, ensemble, X, y)
    expected, y_pred = rows.latest.fitted.points(Batch(X)), np.ravel(y_pred)
    tolerance = 1e-6 * np.abs(expected).max()
    if expected.shape != y_pred.shape or not np.allclose(expected, y_pred, 0, tolerance):
        raise ValueError(
            f"MAPIE's predictions are not those of the ensemble in {name}. It refits the model, or "
            f"has another one, and the guarantee would not hold. {_REMEDY}"
        )
    return ScoresWithRows(rows.scores.copy(), rows)


def predict_set(
    name: str,
    X: Table,
    alpha_np: Floats,
    *,
    estimator: Any,
    conformity_scores: Floats,
    ensemble: bool = False,
    method: str = "base",
    optimize_beta: bool = False,
    allow_infinite_bounds: bool = False,
    **predict_params: Any,
) -> tuple[Floats, Floats, Floats]:
    """Return the point predictions, and lower and upper bounds with a column for each alpha.

    `name` is the score's class name, for messages. The other arguments are those that MAPIE passes
    to a score. Raise an error for MAPIE settings under which the coverage guarantee would fail.
    """
    rows = conformity_scores.rows if isinstance(conformity_scores, ScoresWithRows) else None
    prefit = isinstance(estimator.cv, str) and estimator.cv == "prefit"
    untouched = rows is not None and np.array_equal(rows.scores, conformity_scores)
    if not prefit or method != "base" or rows is None or not untouched:
        raise ValueError(
            f"{name} keeps its guarantee only for a prefit ensemble, calibrated once on rows that "
            f"it has not seen. {_REMEDY}"
        )
    if optimize_beta:
        raise ValueError(
            f"{name} has one threshold for both ends: leave minimize_interval_width off."
        )
    if predict_params:
        raise ValueError(
            "MAPIE does not hand predict_params to a score at calibration, so the guarantee would "
            "not hold. Use mapie_uacqr.ConformalizedQuantileRegressor."
        )
    calibration = rows.calibration_for(alphas_from_alpha(alpha_np))
    columns = calibration.fitted.ensemble.fitted_columns.completed_by(rows.X)
    batch = columns.checked_batch(X, name, widens=True)
    prediction = calibration.predict(batch, allow_infinite=allow_infinite_bounds)
    intervals = calibration.nest_levels(prediction.intervals)
    return prediction.points, intervals[:, 0], intervals[:, 1]
