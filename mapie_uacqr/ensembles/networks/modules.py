"""The paper's quantile regression network, and the loss functions used to train networks."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.settings import as_quantiles


def uncompiled(module: Any) -> Any:
    """Return the module that `torch.compile` has wrapped, or any other module as it is.

    With `compile=True`, skorch wraps both a net's module and its criterion, hiding their classes.
    """
    return next(module.children()) if comes_from(module, "torch", "OptimizedModule") else module


class QuantileMLP(Stored, nn.Module, stored_as="QuantileMLP"):
    """The paper's network: two hidden layers, a head for each quantile, and one for the mean.

    `EpochEnsemble` builds this network by default, and scales X and y for it.

    Parameters
    ----------
    n_features : int
        The number of inputs.
    n_quantiles : int, default=2
        The number of quantile outputs. One further output, the last, is the mean.
    hidden_size : int, default=100
        The number of units in each hidden layer.
    dropout : float, default=0.1
        The fraction of units that are dropped in training.
    batch_norm : bool, default=True
        Whether to use batch normalization.
    freeze_batch_norm : bool, default=False
        Fix the batch normalization statistics after the first epoch, which stabilizes training
        on very small batches. This needs the `EpochSnapshots` callback.

    Examples
    --------
    >>> import torch
    >>> from mapie_uacqr import QuantileMLP
    >>> QuantileMLP(n_features=4, n_quantiles=2)(torch.rand(10, 4)).shape
    torch.Size([10, 3])
    """

    def __init__(
        self,
        n_features: int,
        n_quantiles: int = 2,
        hidden_size: int = 100,
        dropout: float = 0.1,
        batch_norm: bool = True,
        freeze_batch_norm: bool = False,
    ) -> None:
        super().__init__()
        self.freeze_batch_norm = freeze_batch_norm
        self._frozen = False
        layers: list[nn.Module] = []
        for width in (n_features, hidden_size):
            layers.append(nn.Linear(width, hidden_size))
            layers += [nn.BatchNorm1d(hidden_size)] if batch_norm else []
            layers.append(nn.ReLU())
            layers += [nn.Dropout(dropout)] if dropout else []
        self.layers = nn.Sequential(*layers, nn.Linear(hidden_size, n_quantiles + 1))

    def forward(self, X: Tensor) -> Tensor:
        """Predict each quantile, and then the mean.

        Parameters
        ----------
        X : Tensor of shape (n_samples, n_features)
            A batch of rows.

        Returns
        -------
        output : Tensor of shape (n_samples, n_quantiles + 1)
            A column for each quantile, and a last one for the mean.
        """
        return self.layers(X.flatten(1))

    def train(self, mode: bool = True) -> "QuantileMLP":
        """Set training or evaluation mode, except in frozen batch normalization layers.

        skorch calls this method before every batch, which would otherwise unfreeze those layers.
        """
        super().train(mode)
        for layer in self.layers if self._frozen else ():
            if isinstance(layer, nn.BatchNorm1d):
                layer.eval()
        return self

    def end_epoch(self) -> None:
        """Freeze the batch normalization statistics, if `freeze_batch_norm` is set.

        `EpochSnapshots` calls this method at the end of each epoch.
        """
        self._frozen = self.freeze_batch_norm


class PinballLoss(Stored, nn.Module, stored_as="PinballLoss"):
    """The pinball loss on one output per quantile, plus the squared error on a mean head.

    Parameters
    ----------
    quantiles : sequence of float, default=(0.05, 0.95)
        The quantile level of each output, in order. An optional further output is the mean.

    Examples
    --------
    >>> import torch
    >>> from mapie_uacqr import PinballLoss
    >>> loss = PinballLoss(quantiles=[0.75])
    >>> float(loss(torch.tensor([[1.0]]), torch.tensor([[3.0]])))
    1.5
    """

    _levels: Tensor

    def __init__(self, quantiles: Sequence[float] = (0.05, 0.95)) -> None:
        super().__init__()
        self.quantiles = as_quantiles(quantiles)
        self.register_buffer("_levels", torch.tensor(self.quantiles), persistent=False)

    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        """Compute the mean loss.

        Parameters
        ----------
        output : Tensor of shape (n_samples, n_outputs)
            What the module predicted.
        target : Tensor of shape (n_samples, 1)
            The targets. A second column holds sample weights.

        Returns
        -------
        loss : Tensor of shape ()
            The mean over the rows.
        """
        target = target.reshape(len(target), -1)
        n_quantiles = len(self.quantiles)
        if output.ndim != 2 or output.shape[1] not in (n_quantiles, n_quantiles + 1):
            raise ValueError(
                f"The module's output has shape {tuple(output.shape)}. It needs a column for each "
                f"of the quantiles {self.quantiles}, and may have one more for the mean."
            )
        errors = target[:, :1] - output
        # Compute all outputs' losses in one product, as (y - output) times a factor. For the
        # pinball loss at quantile level q the factor is q - 1{y < output}. For the squared loss of
        # the optional mean output it is y - output again.
        slopes = self._levels - (errors[:, :n_quantiles] < 0).to(errors.dtype)
        losses = errors * torch.cat([slopes, errors[:, n_quantiles:]], dim=1)
        if target.shape[1] == 2:
            losses = losses * target[:, 1:]
        return losses.sum() / len(losses)


class PointLoss(Stored, nn.Module, stored_as="PointLoss"):
    """A wrapper that adds sample weights to the torch criterion of a single-output network.

    The wrapper also reshapes the target to match the output, so that shapes (n,) and (n, 1) are not
    broadcast against each other.
    """

    def __init__(self, criterion: nn.Module) -> None:
        super().__init__()
        self.criterion = criterion

    def forward(self, output: Any, target: Tensor) -> Tensor:
        """Return the loss of a batch. `target` holds y, and may hold weights in a second column."""
        y = target[:, :1]
        if not torch.is_tensor(output) or output.numel() != y.numel():
            return self.criterion(output, y)
        if target.shape[1] == 1:
            return self.criterion(output, y.reshape(output.shape))
        per_row: Any = copy(self.criterion)
        per_row.reduction = "none"
        losses = per_row(output.reshape(y.shape), y) * target[:, 1:]
        return losses.sum() if self.criterion.reduction == "sum" else losses.mean()
