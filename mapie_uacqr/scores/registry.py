"""The methods, by name."""

from typing import Any

from .base import IntervalScore
from .cqr import CQRmScore, CQRrScore, CQRScore, MapieCQRScore
from .dcp import DCPScore
from .uacqr import UACQRPScore, UACQRSScore

METHODS: dict[str, type[IntervalScore]] = {
    score._name: score
    for score in (
        MapieCQRScore,
        CQRScore,
        CQRrScore,
        CQRmScore,
        DCPScore,
        UACQRSScore,
        UACQRPScore,
    )
}


def as_score(method: Any) -> IntervalScore:
    """Return a validated score of the caller's own, from a name, a score or a score class."""
    if isinstance(method, str):
        method = METHODS.get(method.lower().replace("_", "-"), method)
    if isinstance(method, type) and issubclass(method, IntervalScore):
        method = method()
    if not isinstance(method, IntervalScore):
        raise ValueError(
            f"Invalid method: {method!r}. Choose one of {', '.join(map(repr, METHODS))}, "
            "or pass a score such as UACQRSScore(spread='iqr')."
        )
    method._validate()
    return type(method)(**method.get_params(deep=False))
