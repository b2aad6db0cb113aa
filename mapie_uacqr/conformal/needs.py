"""What rules need from an ensemble, at the requested levels."""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from operator import or_

from ..ensembles.wrapping import Needs
from ..estimates.requests import Request
from ..families.base import Rule
from ..support.settings import tails


def listed_quantiles(alphas: Sequence[Fraction]) -> tuple[float, ...]:
    """Return MAPIE's order of models: each level's lower and upper quantile, then the median."""
    return (*(quantile for alpha in alphas for quantile in tails(alpha)), 0.5)


def request_of(rules: Sequence[Rule], alphas: Sequence[Fraction], has_spread: bool) -> Request:
    """Return the estimates that these rules need at all levels."""
    return reduce(or_, (rule.request(alpha, has_spread) for rule in rules for alpha in alphas))


def needs_of(
    rules: Sequence[Rule], alphas: Sequence[Fraction], quantile_param: str | None = None
) -> Needs:
    """Return what one ensemble must offer to serve all of these rules."""
    request = request_of(rules, alphas, has_spread=False)
    distinct: dict[float, float] = {}
    for quantile in (*listed_quantiles(alphas), *request.quantiles):
        distinct.setdefault(round(quantile, 12), quantile)
    as_in_mapie = all(rule.follows_mapie for rule in rules)
    return Needs(
        quantiles=tuple(distinct.values()),
        members=bool(request.members),
        as_in_mapie=as_in_mapie,
        quantile_param=quantile_param,
    )
