"""The immutable records that hold everything a regressor has learned.

A regressor builds a new record and assigns it as the last step of fitting or calibrating. A call
that fails therefore leaves the previous model intact.
"""

from dataclasses import dataclass

from mapie_uacqr.conformal.cross.calibration import CrossCalibration
from mapie_uacqr.conformal.online.calibration import OnlineCalibration
from mapie_uacqr.conformal.selection import Selection
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Params


@dataclass(frozen=True, kw_only=True)
class BaseState(Stored):
    """What every fitted regressor keeps in order to validate the input of later calls."""

    columns: Columns
    target: Target
    #: The regressor's parameters when this state was built, from `snapshot_settings`. They are kept
    #: in order to warn if the user changes a parameter without refitting.
    settings: Params


@dataclass(frozen=True, kw_only=True)
class FitState(BaseState, stored_as="FitState"):
    """The state of a split conformal regressor that is fitted but not yet calibrated."""

    ensemble: Ensemble
    #: The names of the offsets, such as an exposure: the per-row parameters that the estimator's
    #: `fit` received and that its `predict` takes too.
    fit_offsets: tuple[str, ...] = ()
    #: The bias and within-cluster correlation of the training rows' out-of-bag residuals, used to
    #: predict intervals for the sum of y over a cluster. None without clusters or without
    #: out-of-bag predictions.
    pattern: ErrorPattern | None = None
    #: With the method "auto", the candidates' interval scores on out-of-bag rows, which choose the
    #: method without using calibration rows. None if there are no such rows.
    out_of_bag_selection: Selection | None = None


@dataclass(frozen=True, kw_only=True)
class SplitState(FitState, stored_as="SplitState"):
    """The state of a split conformal regressor after `conformalize`."""

    calibration: OnlineCalibration
    #: The names of the per-row parameters, such as an exposure, that the estimator's `predict`
    #: received at calibration. Later predictions need them too.
    offsets: tuple[str, ...]
    #: The held-out interval scores that chose the calibrated method. None if no choice was made.
    selection: Selection | None = None


@dataclass(frozen=True, kw_only=True)
class CrossState(BaseState, stored_as="CrossState"):
    """The state of a cross-conformal regressor after `fit_conformalize`."""

    calibration: CrossCalibration
    #: The names of the per-row parameters, such as an exposure, that the estimator's `predict`
    #: received in `fit_conformalize`. Later predictions need them too.
    offsets: tuple[str, ...]
    #: The default of `symmetric_correction`: True for one threshold for both ends of an interval,
    #: False for a separate threshold for each end.
    symmetric: bool
