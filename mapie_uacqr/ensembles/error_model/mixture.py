"""Weigh several estimates of the errors' quantiles by their pinball loss on held-out rows."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.estimates.loss import pinball
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The weights to try for the leaves. The rest goes to the law that all rows share, at their scale.
#: The leaves keep some however even the noise is, so that the members still differ.
_LEAF_WEIGHTS = (1.0, 0.75, 0.5, 0.25)
#: Those for the forest on y, and for a model's own tails. The residuals keep some, and with it the
#: folds' disagreement.
_DIRECT_WEIGHTS = _TAIL_WEIGHTS = tuple(np.arange(10) / 10)
_STANDARD_ERRORS = 1.0


class Candidates(NamedTuple):
    """Estimates of one quantile of some rows, in the units of y."""

    of_leaves: Floats
    common: Floats
    direct: Floats
    #: By the model's own tails, if it has some.
    own: Floats | None


class Mix(NamedTuple):
    """Each weight is a share of what the earlier ones leave."""

    tail: float
    direct: float
    leaf: float
    #: The leaves' weight in the best mix without the forest on y.
    leaf_alone: float


class Judged(NamedTuple):
    """The rows on which a mix is chosen."""

    y: Floats
    weights: Floats
    clusters: Ints
    #: Where the targets stop short. Estimates are judged within these, as users get them.
    limits: tuple[float, float]
    #: Whether the clusters are a few periods of many series, which share each period's luck.
    share_luck: bool = False


def _least(losses: Floats, among: Bools) -> int:
    """Return the first position with the least loss, up to rounding."""
    return int(np.where(among, np.round(losses / (losses.max() or 1), 9), np.inf).argmin())


def best_mix(candidates: dict[float, Candidates], rows: Judged, *, starts_from_own: bool) -> Mix:
    """Return the mix with the least loss at these quantiles. Among equals, the plainest wins.

    Beside a model's own distribution, a mix counts only the gain that chance does not explain. So
    does the forest on y among rows that share their luck: it can move a large series far off.
    """
    has_tails = next(iter(candidates.values())).own is not None
    tried = list(product(_TAIL_WEIGHTS if has_tails else [0.0], _DIRECT_WEIGHTS, _LEAF_WEIGHTS))
    tried = [(1.0, 0.0, 1.0), *tried] if starts_from_own else tried
    tail, direct, leaf = np.array(tried).T[..., None]
    by_row = np.zeros((len(tried), len(rows.y)))
    for quantile, each in candidates.items():
        mixed = (1 - direct) * (leaf * each.of_leaves + (1 - leaf) * each.common)
        mixed += direct * each.direct
        if each.own is not None:
            mixed = (1 - tail) * mixed + tail * each.own
        by_row += pinball(rows.y - np.clip(mixed, *rows.limits), quantile) * rows.weights
    losses = by_row.sum(axis=1)
    if starts_from_own or rows.share_luck:
        plain = 0 if starts_from_own else _least(losses, among=direct[:, 0] == 0)
        excess = pd.DataFrame((by_row - by_row[plain]).T).groupby(rows.clusters).sum().to_numpy()
        losses += _STANDARD_ERRORS * np.sqrt(len(excess)) * excess.std(axis=0)
    best = _least(losses, among=np.ones(len(losses), dtype=bool))
    alone = _least(losses, among=(direct[:, 0] == 0) & (tail[:, 0] == tail[best]))
    return Mix(tail[best].item(), direct[best].item(), leaf[best].item(), leaf[alone].item())
