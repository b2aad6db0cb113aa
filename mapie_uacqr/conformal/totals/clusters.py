"""How many rows a cluster has, and the rows that wait for the rest of theirs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.totals.shapes import Shapes
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import tell

#: A cluster is of another size from this factor on.
_OTHER_SIZE = 1.5
#: If this share of the clusters have one size, smaller ones are taken for parts of a window.
_MOSTLY = 0.75
_MOST_WAITING = 100_000


@dataclass(frozen=True)
class Sizes(Stored, stored_as="ClusterSizes"):
    """The numbers of rows that the scored clusters have had."""

    least: int
    most: int
    #: A cluster that comes in parts is whole with this many.
    whole: int

    @classmethod
    def of(cls, sizes: Ints) -> "Sizes":
        """A size that most share is that of a whole window. Otherwise any size seen will do."""
        usual = int(np.median(sizes))
        whole = usual if np.mean(sizes == usual) >= _MOSTLY else int(sizes.min())
        return cls(int(sizes.min()), int(sizes.max()), whole)

    def check(self, sizes: Ints) -> None:
        """Warn of new clusters that are clearly smaller or larger than every scored one."""
        if len(
            odd := sizes[(_OTHER_SIZE * sizes < self.least) | (sizes > _OTHER_SIZE * self.most)]
        ):
            tell(
                f"{len(odd)} cluster(s) have a size that calibration lacked, such as {odd[0]} rows "
                f"where it had {self.least} to {self.most}, so their totals may not be covered. "
                "Calibrate on clusters of that size too."
            )


@dataclass(frozen=True)
class Waiting(Stored, stored_as="WaitingRows"):
    """Labelled rows whose clusters are not whole yet."""

    clusters: Labels
    #: Columns for y, and for the three fields of `Shapes`.
    values: Floats

    def joined(self, shapes: Shapes, y: Floats, clusters: Labels) -> "Waiting":
        """Append rows."""
        values = np.column_stack([y, shapes.means, shapes.half_widths, shapes.skews])
        labels = np.concatenate([self.clusters, pd.Series(clusters).astype(object).to_numpy()])
        return Waiting(labels, np.vstack([self.values, values]))

    def parted(self, whole: int) -> tuple["Waiting", "Waiting"]:
        """Return the rows of the clusters that have so many, and the latest of the other rows."""
        codes, _ = pd.factorize(self.clusters)
        is_whole = np.bincount(codes)[codes] >= whole
        others = np.flatnonzero(~is_whole)[-_MOST_WAITING:]
        return (
            Waiting(self.clusters[is_whole], self.values[is_whole]),
            Waiting(self.clusters[others], self.values[others]),
        )


NONE_WAITING = Waiting(np.empty(0, dtype=object), np.empty((0, 4)))
