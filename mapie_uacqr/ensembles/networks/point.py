"""Neural networks that give point predictions rather than quantiles."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from skorch import NeuralNet

from mapie_uacqr.data.containers import dense_floats
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.networks.ensemble import EpochEnsemble
from mapie_uacqr.ensembles.networks.modules import PointLoss, uncompiled
from mapie_uacqr.ensembles.networks.training import (
    as_input,
    count_outputs,
    first_output,
    input_like,
    overrides_prediction,
)
from mapie_uacqr.models.fitting import warn_if_snapshots_are_unused
from mapie_uacqr.models.outputs import call_predict
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Params, Table

#: The torch losses that depend only on the residual, y minus the prediction. Only under these is
#: the target standardized for training: another loss may need y to be positive, for example.
_RESIDUAL_LOSSES = (torch.nn.MSELoss, torch.nn.L1Loss, torch.nn.SmoothL1Loss, torch.nn.HuberLoss)


class PointNet(EpochEnsemble, stored_as="PointNet"):
    """A regressor that trains a network with one output, or with a mean and a variance.

    It scales the data, seeds and trains as `EpochEnsemble` does for a quantile network, but does
    not save the weights after each epoch.
    """

    _has_members = False

    def _target_scaling(self, net: NeuralNet, y: Floats, scaling_method: str | None) -> Scaling:
        loss = net.criterion if isinstance(net.criterion, type) else type(net.criterion)
        return (
            super()._target_scaling(net, y, scaling_method)
            if issubclass(loss, _RESIDUAL_LOSSES)
            else Scaling()
        )

    def _set_criterion(self, net: NeuralNet, X: torch.Tensor, weighted: bool) -> None:
        if (n_outputs := count_outputs(net, X)) != 1:
            raise ValueError(f"A point model needs one output, and the module has {n_outputs}.")
        warn_if_snapshots_are_unused(net, "it gives point predictions only")
        criterion = uncompiled(net.criterion_)
        if weighted and not isinstance(criterion, _RESIDUAL_LOSSES):
            raise ValueError("sample_weight needs the criterion MSELoss, L1Loss or HuberLoss.")
        if type(net).get_loss is NeuralNet.get_loss or isinstance(criterion, _RESIDUAL_LOSSES):
            net.criterion_ = PointLoss(criterion)

    def _output_transform(self) -> Callable[[Any], Any]:
        criterion = getattr(self.net_.criterion_, "criterion", self.net_.criterion_)
        transform = self.net_.predict_nonlinearity
        if isinstance(criterion, _RESIDUAL_LOSSES) or not callable(transform):
            return lambda output: output.reshape(len(output), -1)[:, 0]
        return lambda output: transform(output).reshape(len(output), -1)[:, 0]

    def _output_quantiles(self, n_outputs: int) -> tuple[float, ...]:
        return ()


@dataclass(frozen=True)
class TrainedModule(Stored, stored_as="TrainedModule"):
    """A wrapper that gives a trained torch module a scikit-learn style `predict` method."""

    module: torch.nn.Module

    @classmethod
    def from_module(cls, module: torch.nn.Module) -> "TrainedModule":
        """Wrap a copy of the module in evaluation mode, leaving the user's module unchanged."""
        return cls(deepcopy(module).eval())

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the module's output for the rows of X, as a float64 NumPy array."""
        rows = as_input(self.module, dense_floats(X, allow_nd=True))
        rows = rows.to(input_like(self.module).device)
        with torch.no_grad():
            return first_output(self.module(rows, **predict_params)).cpu().double().numpy()


def alters_outputs(net: NeuralNet, X: Table, params: Params) -> bool:
    """Return whether a trained skorch net's `predict` changes its PyTorch module's outputs on `X`.

    A subclass may override `predict`, for instance to rescale the outputs. Selecting or reordering
    a row's outputs does not count as a change, and neither does `predict_nonlinearity`.
    """
    if not overrides_prediction(net):
        return False
    predicted = np.asarray(call_predict(net, X, params), dtype=float).reshape(X.shape[0], -1, 1)
    outputs = TrainedModule.from_module(net.module_).predict(X, **params)
    if callable(net.predict_nonlinearity):
        outputs = np.asarray(net.predict_nonlinearity(torch.tensor(outputs)))
    distances = np.abs(predicted - outputs.reshape(X.shape[0], 1, -1)).min(axis=2)
    # Allow for float32 rounding, which depends on the size of the batches.
    return bool(distances.max() > 1e-5 * np.abs(outputs).max())
