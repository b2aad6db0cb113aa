"""Stamp pickles with a format version, and refuse those from a newer format.

A pickle names classes by their import path and stores their attributes, so both
are part of the format. A change to either raises `FORMAT_VERSION` and migrates the
older state in `Versioned.__setstate__`. tests/test_storage.py pins the layout.
"""

from typing import Any

from sklearn.base import BaseEstimator

FORMAT_VERSION = 1
_KEY = "_format_version"


def _check_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was stored in format version {version}, by a newer mapie-uacqr. This "
            f"release reads format versions up to {FORMAT_VERSION}. Upgrade mapie-uacqr."
        )


def _blank(version: int, cls: type) -> Any:
    """Check the version first: the parts of a newer model may not even be importable."""
    _check_format(version)
    return object.__new__(cls)


class Versioned(BaseEstimator):
    """A scikit-learn estimator whose pickles carry the format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        _check_format(state.pop(_KEY))
        super().__setstate__(state)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        state = self.__getstate__()
        return _blank, (state[_KEY], type(self)), state
