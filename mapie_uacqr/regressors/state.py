"""What a regressor has fitted. Assigning it is the last step of a fit, and cannot half fail."""

from dataclasses import dataclass

from mapie_uacqr.conformal.cross.calibration import CrossCalibration
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Params


@dataclass(frozen=True, kw_only=True)
class BaseState(Stored):
    """What every later call is checked against."""

    columns: Columns
    target: Target
    #: The `snapshot` of the settings that this state follows.
    settings: Params


@dataclass(frozen=True, kw_only=True)
class FitState(BaseState, stored_as="FitState"):
    """A split regressor after `fit`."""

    ensemble: Ensemble
    #: The names of the fit parameters that had a value per row, and that `predict` takes too.
    fit_offsets: tuple[str, ...] = ()
    #: What the training rows' errors showed of their clusters, for totals.
    pattern: ErrorPattern | None = None


@dataclass(frozen=True, kw_only=True)
class SplitState(FitState, stored_as="SplitState"):
    """A split regressor after `conformalize`."""

    calibration: SplitCalibration
    #: The names of the parameters of `predict` that had a value for each calibration row.
    offsets: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class CrossState(BaseState, stored_as="CrossState"):
    """A cross-conformal regressor after `fit_conformalize`."""

    calibration: CrossCalibration
    #: The names of the parameters of `predict` that had a value for each row.
    offsets: tuple[str, ...]
    #: What `symmetric_correction=None` means.
    symmetric: bool
