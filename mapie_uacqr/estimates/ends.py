"""A container for quantities that an interval has once at its lower and once at its upper end."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from mapie_uacqr.storage.format import Stored

T = TypeVar("T")


@dataclass(frozen=True)
class Ends(Stored, Generic[T], stored_as="Ends"):
    """One value for each end of an interval, such as conformity scores, thresholds or bounds."""

    lower: T
    upper: T
