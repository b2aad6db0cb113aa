"""Placeholders for classes of formats 1 and 2 that no longer exist.

An instance only carries its pickled attributes until the object that holds it is migrated.
"""

from typing import Any

from mapie_uacqr.storage.format import Stored, damaged_pickle_error


class Record(Stored):
    """A holder of pickled attributes. Reading a missing attribute reports a damaged pickle."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise damaged_pickle_error(f"its {type(self).__name__} lacks {name!r}")


class Reader(Record, stored_as="Reader"):
    """An ensemble, with the parameters and the number of threads for its predictions."""


class MethodRecord(Record, stored_as="Method"):
    """A method with its miscoverage rates, its `Reader`, and the robust range of y (`unit`)."""

    def points(self) -> None:
        """Do nothing. The name must exist, because format 1 pickled this bound method."""


class CentralModel(Record, stored_as="CentralModel"):
    """The user's `central_estimator` for point predictions, with its parameters for `predict`."""

    def __init__(self, model: Any, params: Any) -> None:
        self.model, self.params = model, params


class PointsRecord(Record, stored_as="Points"):
    """The point models of a cross-conformal regressor, with their held-out pinball losses.

    Each model is a `MethodRecord` or a `CentralModel`.
    """


class State(Record, stored_as="State"):
    """A split regressor's fitted state. Its `calibration` is None before `conformalize`."""
