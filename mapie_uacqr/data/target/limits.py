"""Learn from the observed targets whether y is non-negative, integer-valued or bounded.

The smallest or largest observed value counts as a limit only if targets pile up on it, as at the
top of a rating scale. A learned restriction is dropped as soon as a target violates it.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.target.point_masses import MIN_CLUSTERS, PointMasses, clusters_per_value
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: For each property inferred from the targets (sign, integrality and the two limits), the value
#: that means "y is not known to have this property".
_UNRESTRICTED: dict[str, Any] = {
    "none_negative": False,
    "all_whole": False,
    "lowest": -math.inf,
    "highest": math.inf,
}


def _is_limit(counts: Ints) -> bool:
    """Return whether y's most extreme observed value is a hard limit, and not just a tail's end.

    `counts` has the number of rows (or clusters of dependent rows) at each distinct value, from the
    extreme inwards. If the counts kept changing geometrically, the next value out would have
    counts[0]**2 / counts[1], yet none was observed. The extreme is a limit if both that number and
    counts[0] are at least `MIN_CLUSTERS`.
    """
    at_the_end, next_to_it = np.append(counts, 1)[:2].astype(float)
    return bool(min(at_the_end, at_the_end**2 / next_to_it) >= MIN_CLUSTERS)


@dataclass(frozen=True, kw_only=True)
class SeenTargets(Stored, stored_as="SeenTargets"):
    """Properties of the observed targets: sign, integrality, limits, point masses and scale.

    They are inferred from the first targets seen. If a later target contradicts the sign, the
    integrality or a limit, that property is dropped permanently.
    """

    none_negative: bool
    all_whole: bool
    #: The smallest and largest observed targets, if many targets equal them, as at the ends of a
    #: rating scale. They then count as hard limits of y. Otherwise -inf and inf.
    lowest: float
    highest: float
    point_masses: PointMasses
    #: The robust range of y, that is, its range without outliers.
    span: float

    @classmethod
    def from_targets(cls, y: Floats, clusters: Labels | None = None) -> "SeenTargets":
        """Infer the sign, integrality, limits, point masses and scale of the targets `y`.

        A value must recur in several clusters of dependent rows to be a point mass or a limit.
        """
        distinct, counts = np.unique(y), clusters_per_value(y, clusters)
        return cls(
            none_negative=bool(distinct[0] >= 0),
            all_whole=bool((distinct == np.round(distinct)).all()),
            lowest=float(distinct[0]) if _is_limit(counts) else -math.inf,
            highest=float(distinct[-1]) if _is_limit(counts[::-1]) else math.inf,
            point_masses=PointMasses.from_targets(y, clusters),
            span=robust_range(y),
        )

    def updated_with(self, y: Floats) -> "SeenTargets":
        """Return a copy without any sign, integrality or limit that the new targets contradict."""
        return replace(
            self,
            none_negative=self.none_negative and bool(y.min() >= 0),
            all_whole=self.all_whole and bool((y == np.round(y)).all()),
            lowest=self.lowest if y.min() >= self.lowest else -math.inf,
            highest=self.highest if y.max() <= self.highest else math.inf,
        )

    def without(self, properties: Collection[str]) -> "SeenTargets":
        """Return a copy that no longer assumes the named properties of y, such as its sign."""
        return replace(self, **{name: _UNRESTRICTED[name] for name in properties})


def restrictions_violated_once(y: Floats, clusters: Labels | None) -> set[str]:
    """Return the properties of y, such as being non-negative, that only one row or cluster breaks.

    The result holds field names of `SeenTargets`, for y's sign, integrality and two limits. A
    property is listed if it is not inferred from all of `y`, but would be after leaving out the row
    (or cluster) of the smallest target, of the largest, or of the one farthest from an integer.
    """
    codes = np.arange(len(y)) if clusters is None else pd.factorize(clusters)[0]
    suspects = {y.argmin(), y.argmax(), np.abs(y - np.round(y)).argmax()}
    parts = (codes != codes[row] for row in suspects)
    seen, others = (
        SeenTargets.from_targets(y, codes),
        [SeenTargets.from_targets(y[p], codes[p]) for p in parts if p.any()],
    )
    return {
        name
        for name, unrestricted in _UNRESTRICTED.items()
        if getattr(seen, name) == unrestricted
        and any(getattr(each, name) != unrestricted for each in others)
    }
