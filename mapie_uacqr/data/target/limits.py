"""Which values y can take, as far as the targets seen so far show it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.target.point_masses import FEWEST_CLUSTERS, PointMasses, clusters_per_value
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: The value of each learned property that limits nothing.
_LIFTED: dict[str, Any] = {
    "none_negative": False,
    "all_whole": False,
    "lowest": -math.inf,
    "highest": math.inf,
}


def _is_limit(counts: Ints) -> bool:
    """Tell whether the counts of the distinct targets stop at the first, and do not just thin out.

    Had they gone on falling at the same rate, several would lie beyond it.
    """
    at_the_end, next_to_it = np.append(counts, 1)[:2].astype(float)
    return bool(min(at_the_end, at_the_end**2 / next_to_it) >= FEWEST_CLUSTERS)


@dataclass(frozen=True, kw_only=True)
class SeenTargets(Stored, stored_as="SeenTargets"):
    """The first targets set each property. A later one that contradicts it lifts it for good."""

    none_negative: bool
    all_whole: bool
    #: The ends at which the targets stop short. Infinite where they thin out.
    lowest: float
    highest: float
    point_masses: PointMasses
    span: float

    @classmethod
    def of(cls, y: Floats, clusters: Labels | None = None) -> "SeenTargets":
        """Learn from the first targets. Each cluster counts once for a value."""
        distinct, counts = np.unique(y), clusters_per_value(y, clusters)
        return cls(
            none_negative=bool(distinct[0] >= 0),
            all_whole=bool((distinct == np.round(distinct)).all()),
            lowest=float(distinct[0]) if _is_limit(counts) else -math.inf,
            highest=float(distinct[-1]) if _is_limit(counts[::-1]) else math.inf,
            point_masses=PointMasses.of(y, clusters),
            span=span_of(y),
        )

    def after(self, y: Floats) -> "SeenTargets":
        """Return what still holds with these targets too."""
        return replace(
            self,
            none_negative=self.none_negative and bool(y.min() >= 0),
            all_whole=self.all_whole and bool((y == np.round(y)).all()),
            lowest=self.lowest if y.min() >= self.lowest else -math.inf,
            highest=self.highest if y.max() <= self.highest else math.inf,
        )

    def without(self, properties: Collection[str]) -> "SeenTargets":
        """Lift some properties."""
        return replace(self, **{name: _LIFTED[name] for name in properties})


def broken_once(y: Floats, clusters: Labels | None) -> set[str]:
    """Name the properties that these targets would have but for one row, or one cluster."""
    codes = np.arange(len(y)) if clusters is None else pd.factorize(clusters)[0]
    suspects = {y.argmin(), y.argmax(), np.abs(y - np.round(y)).argmax()}
    parts = (codes != codes[row] for row in suspects)
    seen, others = (
        SeenTargets.of(y, codes),
        [SeenTargets.of(y[p], codes[p]) for p in parts if p.any()],
    )
    return {
        name
        for name, lifted in _LIFTED.items()
        if getattr(seen, name) == lifted and any(getattr(each, name) != lifted for each in others)
    }
