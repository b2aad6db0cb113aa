"""A pair of anything that an interval has at each of its two ends."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from mapie_uacqr.storage.format import Stored

T = TypeVar("T")


@dataclass(frozen=True)
class Ends(Stored, Generic[T], stored_as="Ends"):
    """Scores, thresholds or bounds, by end."""

    lower: T
    upper: T
