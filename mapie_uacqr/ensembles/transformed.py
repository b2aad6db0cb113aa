"""A model of a transformed target, as an ensemble on the transformed scale."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES, BaseEnsemble
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.forwarding import ForwardingEnsemble
from mapie_uacqr.ensembles.interface import Traits
from mapie_uacqr.ensembles.user_defined import adapted
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.fitting import fit_model
from mapie_uacqr.utils.aliases import Floats


class TransformedEnsemble(ForwardingEnsemble, stored_as="TransformedEnsemble"):
    """Intervals are built where the model works, and their bounds are mapped back.

    Parameters
    ----------
    estimator : ensemble
        It is fitted to the transformed target.
    transforms : list of TransformedTargetRegressor
        From the outside in. Only their transformers are used.

    Attributes
    ----------
    ensemble_ : the fitted `estimator`.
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
        """Wrap an ensemble of fitted models that map their predictions, such as `points`, back."""
        self = cls(ensemble, (), ensemble.quantiles_)
        self._describe(ensemble.fitted_columns)
        self.ensemble_ = self._inner = ensemble
        self._maps_back = True
        self._link = Link.of(transformers, points)
        return self

    def _fit(self, sample: Sample) -> None:
        y = sample.y
        transformers, z = [], y[:, None]
        for wrapper in self.transforms:
            settings = wrapper.get_params(deep=False) | {"regressor": DummyRegressor()}
            with np.errstate(all="ignore"), suppress(ValueError):
                transformers.append(type(wrapper)(**settings).fit(z, z).transformer_)
                z = np.asarray(transformers[-1].transform(z))
        if len(transformers) < len(self.transforms):
            raise ValueError(
                f"The transform of the target gives NaN or infinity for y, which runs from "
                f"{y.min():g} to {y.max():g}. Choose one that takes those values, such as log1p."
            )
        self._link, self._maps_back = Link.of(transformers, y), False
        target = self._link.forward(y)
        self.ensemble_ = fit_model(unfitted_copy(self.estimator), replace(sample, y=target))
        self._span = span_of(target)
        self._inner = adapted(self.ensemble_, sample)
        self._columns = self._inner.fitted_columns

    def __getattr__(self, name: str) -> Any:
        """Show the inner ensemble's fitted attributes, which are on the transformed scale."""
        is_fitted_attribute = name == "n_members" or (name.endswith("_") and name[0] != "_")
        if is_fitted_attribute and "ensemble_" in vars(self):
            return getattr(self.ensemble_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def traits(self) -> Traits:
        return self._inner.traits._replace(has_spread=False)

    def _outwards(self, placement: Placement) -> Placement:
        point = None if placement.point is None else self._link.inverse(placement.point)
        return placement._replace(point=point, link=self._link)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        estimates, link = self._inner.estimate(batch, request), self._link
        if self._maps_back:
            estimates.baseline = {q: link.forward(v) for q, v in estimates.baseline.items()}
            estimates.members = {
                q: members.with_values(link.forward(members.values))
                for q, members in estimates.members.items()
            }
        elif estimates.point is not None:
            estimates.point = link.inverse(estimates.point)
        estimates.link = link
        return estimates.checked(self)
