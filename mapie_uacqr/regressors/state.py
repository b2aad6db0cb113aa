"""What a regressor has fitted, and the checks that each later call passes through."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..ensembles.base import BaseEnsemble
from ..families.base import Rule
from ..scores.base import IntervalScore
from ..storage.format import Stored
from ..support.aliases import Floats, Params, Table
from ..support.notices import tell
from ..tables.columns import Columns
from ..tables.containers import as_table
from ..tables.fingerprints import SeenRows
from ..tables.target import Target

#: Settings that change no result.
_HARMLESS = ("n_jobs", "verbose")


def _comparable(value: Any) -> Any:
    if isinstance(value, IntervalScore):
        with suppress(ValueError):
            return value.rule()
    if isinstance(value, list | tuple | pd.Series) or (
        isinstance(value, np.ndarray) and value.ndim
    ):
        return tuple(map(_comparable, value))
    return value


def snapshot(settings: Params) -> Params:
    """Return settings in a form that later changes do not reach. Models count by identity."""
    return {name: _comparable(v) for name, v in settings.items() if name not in _HARMLESS}


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    simple = str | Real | Rule | np.generic
    return one is other or (isinstance(one, simple) and isinstance(other, simple) and one == other)


@dataclass(frozen=True)
class State(Stored, stored_as="State"):
    """Everything that was fitted. Assigning it is the last step of a fit, and cannot half fail."""

    ensemble: Any
    columns: Columns
    target: Target
    #: The `snapshot` of the settings that this state follows.
    settings: Params
    calibration: Any = None
    #: The training rows, unless the ensemble remembers them itself.
    seen: SeenRows | None = None
    #: The names of the parameters of `predict` that had a value per row, in fit and calibration.
    fit_offsets: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()

    def check_settings(self, settings: Params, remedy: str) -> None:
        """Warn of the settings that are no longer those of this state."""
        changed = [k for k, v in snapshot(settings).items() if not _same(v, self.settings.get(k))]
        if changed:
            tell(
                f"{' and '.join(changed)} changed after the model was fitted or calibrated, and "
                f"the change has no effect yet. Call {remedy} again."
            )

    def check_offsets(self, given: Collection[str]) -> None:
        """Warn unless a prediction has the same per-row parameters as the calibration had."""
        if names := sorted(set(given) ^ set(self.offsets)):
            tell(
                f"Only one of calibration and this prediction has a {' and '.join(names)} for each "
                "row, so coverage is void. Pass it to both, as MapieQuantileRegressor's fit and "
                "predict allow, or subtract it from y."
            )

    def check_unseen(self, X: Table, y: Floats) -> None:
        """Warn if calibration rows were training rows."""
        own = self.ensemble.backend().seen if isinstance(self.ensemble, BaseEnsemble) else None
        if (seen := self.seen or own) is not None:
            seen.check(X, y)

    def call(self, name: str, predict: Callable[..., Any], X: Table, *per_row: Any) -> Any:
        """Check the columns, predict, and keep the results in the target's range."""
        self.columns.check(X := as_table(X), name)
        result = predict(X, *per_row)
        if isinstance(result, tuple):
            return tuple(map(self.target.clipped, result))
        return self.target.clipped(result)
