"""The interface between conformal methods and ensembles.

A method lists the quantile estimates that it needs in a `Request`, and an ensemble answers with
`Estimates`. The baseline is the whole ensemble's estimate of a quantile, as plain CQR would use it,
in contrast to the estimates of the individual members.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mapie_uacqr.estimates.adjustment import Adjustment
from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.members import Members
from mapie_uacqr.utils.aliases import Floats


def _union(*groups: tuple[float, ...]) -> tuple[float, ...]:
    """Return the distinct quantile levels of all groups, in order of first appearance."""
    return tuple(dict.fromkeys(quantile for group in groups for quantile in group))


@dataclass(frozen=True)
class Request:
    """A list of what an ensemble should compute: point predictions and quantile estimates."""

    #: Whether point predictions are wanted.
    point: bool = False
    #: The quantile levels at which the whole ensemble's estimate is wanted.
    baseline: tuple[float, ...] = ()
    #: The quantile levels at which every ensemble member's estimate is wanted.
    members: tuple[float, ...] = ()
    #: The quantile levels at which the ensemble should report a standard error of its estimate.
    spread: tuple[float, ...] = ()
    #: The quantile levels at which an approximation of the whole ensemble's estimate is enough.
    #: Tree ensembles compute the approximation cheaply, so it suits a whole quantile function.
    curve: tuple[float, ...] = ()
    #: Whether to leave out the widening for epistemic uncertainty, which some ensembles add to
    #: their quantile estimates where training rows are scarce.
    aleatoric_only: bool = False

    def __or__(self, other: "Request") -> "Request":
        """Return the union of two lists of estimates that an ensemble should compute."""
        return Request(
            point=self.point or other.point,
            baseline=_union(self.baseline, other.baseline),
            members=_union(self.members, other.members),
            spread=_union(self.spread, other.spread),
            curve=_union(self.curve, other.curve),
            aleatoric_only=self.aleatoric_only or other.aleatoric_only,
        )

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The distinct quantile levels at which exact estimates or standard errors are wanted.

        Levels at which an approximation is enough, those in `curve`, are left out.
        """
        return _union(self.baseline, self.members, self.spread)


#: Asks an ensemble for its point predictions, and for no quantile estimates.
POINT_REQUEST = Request(point=True)


@dataclass
class Estimates:
    """An ensemble's point predictions and quantile estimates for some rows.

    Only those that the caller asked for are filled in. Each dict is keyed by quantile level.
    """

    #: The point predictions in the units of y, of shape (n_rows,), if they were requested.
    point: Floats | None = None
    #: The whole ensemble's estimate of each quantile, of shape (n_rows,).
    baseline: dict[float, Floats] = field(default_factory=dict)
    #: The individual ensemble members' estimates of each quantile.
    members: dict[float, Members] = field(default_factory=dict)
    #: The standard error that the ensemble reports for each quantile estimate, of shape (n_rows,).
    spread: dict[float, Floats] = field(default_factory=dict)
    #: A cheap approximation of the whole ensemble's estimate of each quantile, of shape (n_rows,).
    curve: dict[float, Floats] = field(default_factory=dict)
    #: The transform g, if the model was fitted on g(y). All estimates except the point predictions
    #: then refer to g(y).
    link: Link | None = None
    #: Each row's expected error size relative to the noisiest training row's, from 0 to 1, if it is
    #: known. Some methods widen or narrow intervals at a minimum or fixed rate per unit of the
    #: conformal threshold. They multiply that rate by this number, so that it suits rows with small
    #: errors too.
    relative_scales: Floats | None = None
    #: The predictive distribution that a prefit model reports for each row, if it reports one.
    model_distribution: QuantileCurve | None = None
    #: Each row's epistemic uncertainty as a standard deviation, if the ensemble estimates it
    #: directly. With None, the spread of the members' estimates is used instead.
    epistemic_std: Floats | None = None
    #: For each row, the standard deviation of its prediction over the values tried for its missing
    #: features, or zero if it lacks none. None if no row lacks a feature.
    missing_std: Floats | None = None
    #: The shift and rescaling that `update` applies to each row's interval to follow drift, before
    #: any transform of y is undone. None means that intervals are left as they are.
    adjustment: Adjustment | None = None

    @property
    def points(self) -> Floats:
        """The point predictions, of shape (n_rows,). The ensemble must have been asked for them."""
        assert self.point is not None
        return self.point

    def baseline_or_mean(self, quantile: float) -> Floats:
        """Return the whole ensemble's estimate of a quantile, or else the mean of its members'."""
        if quantile in self.baseline:
            return self.baseline[quantile]
        return self.members[quantile].values.mean(axis=-1)

    def in_units_of_y(self, values: Floats) -> Floats:
        """Undo the model's transform of y, if any, on `values` such as quantile estimates."""
        return values if self.link is None else self.link.inverse(values)

    def to_model_scale(self, y: Floats) -> Floats:
        """Return the targets transformed as they were to fit the model, if it transforms y."""
        return y if self.link is None else self.link.forward(y)

    def quantile_arrays(self) -> Iterator[Floats]:
        """Yield every array of quantile estimates: the whole ensemble's, then its members'."""
        yield from self.baseline.values()
        yield from self.curve.values()
        yield from (members.values for members in self.members.values())

    def checked(self, model: object) -> "Estimates":
        """Return these estimates, or raise ValueError for NaN, infinity or a negative spread.

        `model` made the estimates, and is named in the error message.
        """
        points = [] if self.point is None else [self.point]
        for array in (*points, *self.quantile_arrays(), *self.spread.values()):
            if not np.isfinite(array).all():
                raise ValueError(
                    f"The model ({type(model).__name__}) predicted NaN or infinity. Check X for "
                    "values that it cannot handle, and that its training converged."
                )
        if any((spread < 0).any() for spread in self.spread.values()):
            raise ValueError("predict_spread gave negative values. Return standard errors.")
        return self


def average_estimates(estimates: Sequence[Estimates]) -> Estimates:
    """Return the average of several models' quantile estimates for the same rows.

    If the models were fitted on transforms of y, all quantile estimates are first converted to the
    first model's transform. The result has no point predictions.
    """
    first = estimates[0]
    if len(estimates) == 1:
        return first

    def mean(pick: Callable[[Estimates], Floats]) -> Floats:
        if first.link is None:
            return np.mean([pick(e) for e in estimates], axis=0)
        return np.mean([first.to_model_scale(e.in_units_of_y(pick(e))) for e in estimates], axis=0)

    result = Estimates(link=first.link, relative_scales=first.relative_scales)
    n_members = min((m.n_members for e in estimates for m in e.members.values()), default=0)
    for q in first.baseline:
        result.baseline[q] = mean(lambda e, q=q: e.baseline[q])  # type: ignore[misc]
    for q in first.curve:
        result.curve[q] = mean(lambda e, q=q: e.curve[q])  # type: ignore[misc]
    for q in first.spread:
        result.spread[q] = np.mean([e.spread[q] for e in estimates], axis=0)
    for q, members in first.members.items():
        # Sort each ensemble's member estimates, and average the k-th smallest across ensembles. An
        # arbitrary pairing would cancel their disagreement, which measures epistemic uncertainty.
        ranked = mean(lambda e, q=q: np.sort(e.members[q].values[:, :n_members]))  # type: ignore[misc]
        result.members[q] = members.with_values(ranked)
    return result
