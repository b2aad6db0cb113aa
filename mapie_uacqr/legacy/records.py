"""The classes of formats 1 and 2 that are gone. An instance lives until its owner is migrated."""

from typing import Any

from mapie_uacqr.storage.format import Stored, damaged_pickle_error


class Record(Stored):
    """Stored attributes, and no behaviour."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise damaged_pickle_error(f"its {type(self).__name__} lacks {name!r}")


class Reader(Record, stored_as="Reader"):
    """An ensemble, with the parameters and threads to predict with."""


class MethodRecord(Record, stored_as="Method"):
    """A rule, its levels, a `Reader` and a unit."""

    def points(self) -> None:
        """Format 1 stored this, bound, as a model for the points."""


class CentralModel(Record, stored_as="CentralModel"):
    """The user's separate model for the points."""

    def __init__(self, model: Any, params: Any) -> None:
        self.model, self.params = model, params


class PointsRecord(Record, stored_as="Points"):
    """A `MethodRecord` or a `CentralModel` for each model that gives points, and their losses."""


class State(Record, stored_as="State"):
    """A split regressor's state, whose calibration may be None."""
