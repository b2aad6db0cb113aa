"""Build intervals on the transformed scale when a model is fitted to, for example, log y."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES, BaseEnsemble
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.forwarding import ForwardingEnsemble
from mapie_uacqr.ensembles.interface import Traits
from mapie_uacqr.ensembles.user_defined import as_ensemble
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.fitting import fit_model
from mapie_uacqr.utils.aliases import Floats


class TransformedEnsemble(ForwardingEnsemble, stored_as="TransformedEnsemble"):
    """An ensemble whose quantile estimates are on the scale of a transformed target.

    Intervals are built on the transformed scale, and their bounds are mapped back to the scale of
    y. Point predictions are always on the scale of y.

    Parameters
    ----------
    estimator : ensemble
        The unfitted inner ensemble. A copy is fitted to the transformed target.
    transforms : list of TransformedTargetRegressor
        The target transforms, outermost first. Their regressors are ignored.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        The quantile levels that the inner ensemble fits.

    Attributes
    ----------
    ensemble_ : ensemble
        The fitted inner ensemble.
    """

    def __init__(
        self,
        estimator: Any,
        transforms: Sequence[Any],
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
    ) -> None:
        self.estimator = estimator
        self.transforms = transforms
        self.quantiles = quantiles

    @classmethod
    def from_fitted(
        cls, ensemble: BaseEnsemble, transformers: Sequence[Any], points: Floats
    ) -> "TransformedEnsemble":
        """Wrap prefit models that transform y internally but predict in the units of y.

        `transformers` are the models' fitted target transformers, outermost first. `points` are
        some point predictions, which stand in for the unknown training targets as typical values of
        y.
        """
        self = cls(ensemble, (), ensemble.quantiles_)
        self._record_columns(ensemble.fitted_columns)
        self.ensemble_ = self._inner = ensemble
        self._inner_predicts_in_y_units = True
        self._link = Link.from_transformers(transformers, points)
        return self

    def _fit(self, sample: Sample) -> None:
        y = sample.y
        transformers, transformed = [], y[:, None]
        for wrapper in self.transforms:
            settings = wrapper.get_params(deep=False) | {"regressor": DummyRegressor()}
            with np.errstate(all="ignore"), suppress(ValueError):
                transformers.append(
                    type(wrapper)(**settings).fit(transformed, transformed).transformer_
                )
                transformed = np.asarray(transformers[-1].transform(transformed))
        if len(transformers) < len(self.transforms):
            raise ValueError(
                f"The transform of the target gives NaN or infinity for y, which runs from "
                f"{y.min():g} to {y.max():g}. Choose one that takes those values, such as log1p."
            )
        self._link, self._inner_predicts_in_y_units = Link.from_transformers(transformers, y), False
        target = self._link.forward(y)
        self.ensemble_ = fit_model(unfitted_copy(self.estimator), replace(sample, y=target))
        self._span = robust_range(target)
        self._inner = as_ensemble(self.ensemble_, sample)
        self._columns = self._inner.fitted_columns

    def __getattr__(self, name: str) -> Any:
        """Return a fitted attribute of the wrapped ensemble, which models the transformed y."""
        is_fitted_attribute = name == "n_members" or (name.endswith("_") and name[0] != "_")
        if is_fitted_attribute and "ensemble_" in vars(self):
            return getattr(self.ensemble_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def traits(self) -> Traits:
        return self._inner.traits._replace(has_spread=False)

    def _transform_placement(self, placement: Placement) -> Placement:
        point = None if placement.point is None else self._link.inverse(placement.point)
        return placement._replace(point=point, link=self._link)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        estimates, link = self._inner.estimate(batch, request), self._link
        # Intervals are built on the scale of the transformed y (such as log y), but point
        # predictions are reported in the units of y. So transform the quantiles of a prefit model,
        # which predicts in the units of y, and back-transform the point predictions of an ensemble
        # that was fitted here to the transformed y.
        if self._inner_predicts_in_y_units:
            estimates.baseline = {q: link.forward(v) for q, v in estimates.baseline.items()}
            estimates.members = {
                q: members.with_values(link.forward(members.values))
                for q, members in estimates.members.items()
            }
        elif estimates.point is not None:
            estimates.point = link.inverse(estimates.point)
        estimates.link = link
        return estimates.checked(self)
