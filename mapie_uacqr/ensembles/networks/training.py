"""Build and train skorch nets: quickly, reproducibly, and without swallowing Ctrl-C."""

import inspect
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit
from skorch import NeuralNet
from skorch.callbacks import BatchScoring, EarlyStopping, EpochScoring, LRScheduler
from skorch.dataset import Dataset, ValidSplit
from skorch.helper import predefined_split
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.models.outputs import predicts_variance
from mapie_uacqr.storage.format import Named, Stored
from mapie_uacqr.utils.aliases import Floats, Params

_SKORCH_SPLIT = inspect.signature(NeuralNet.__init__).parameters["train_split"].default


class Batches(Named, stored_as="Batches"):
    """Slice batches from whole tensors. A DataLoader would collate them row by row."""

    def __init__(self, dataset: Any, batch_size: int, shuffle: bool = False) -> None:
        if isinstance(dataset, Subset):
            whole: Any = dataset.dataset
            self.X, self.y = whole.X[dataset.indices], whole.y[dataset.indices]
        else:
            self.X, self.y = dataset.X, dataset.y
        self.shuffle = shuffle
        n_full, rest = divmod(len(self.y), batch_size)
        self.sizes = [batch_size] * n_full
        if rest == 1 and n_full:  # Batch norm cannot train on a single row.
            self.sizes[-1] += 1
        elif rest:
            self.sizes.append(rest)

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        order = torch.randperm(len(self.y)) if self.shuffle else slice(None)
        return zip(self.X[order].split(self.sizes), self.y[order].split(self.sizes), strict=True)


class LeanNet(Stored, NeuralNet, stored_as="LeanNet"):
    """A net without per-batch callbacks and history, which cost as much as a small batch."""

    def run_single_epoch(
        self, iterator: Any, training: bool, prefix: str, step_fn: Any, **fit_params: Any
    ) -> None:
        if iterator is None:
            return
        module, criterion, optimizer = self.module_.train(), self.criterion_, self.optimizer_
        losses = []
        for X, y in iterator:
            optimizer.zero_grad()
            loss = criterion(module(X.to(self.device), **fit_params), y.to(self.device))
            loss.backward()
            optimizer.step()
            losses.append(loss.detach())
        self.history.new_batch()
        self.history.record_batch("train_loss", torch.stack(losses).mean().item())
        self.history.record_batch("train_batch_size", len(iterator.y))
        self.history.record("train_batch_count", len(losses))


def net_for_module(module: Any, weight_decay: float, lr_decay: float) -> NeuralNet:
    """Return a net that trains as the paper does: Adam, with a step decay every ten epochs."""
    return LeanNet(
        module,
        criterion=torch.nn.MSELoss,
        optimizer=torch.optim.Adam,
        optimizer__weight_decay=weight_decay,
        optimizer__foreach=True,
        train_split=None,
        callbacks=[LRScheduler("StepLR", step_size=10, gamma=lr_decay)],
    )


def prepared_copy(net: NeuralNet) -> NeuralNet:
    """Copy a net, and replace those of skorch's defaults that would harm the fit."""
    net = clone(net)
    net.callbacks = list(net.callbacks) if isinstance(net.callbacks, list | tuple) else []
    callbacks = [item[1] if isinstance(item, tuple | list) else item for item in net.callbacks]
    validates = any(
        "valid" in str(getattr(callback, "monitor", "")) or not getattr(callback, "on_train", True)
        for callback in callbacks
    )
    counts_batches = any(getattr(each, "step_every", None) == "batch" for each in callbacks)
    split = net.train_split
    if (
        type(split) is type(_SKORCH_SPLIT)
        and vars(split) == vars(_SKORCH_SPLIT)
        and not (validates or counts_batches)
    ):
        net.set_params(train_split=None)
    for name in ("iterator_train", "iterator_valid"):
        options = set(net.get_params_for(name))
        if getattr(net, name) is not DataLoader or options & {"sampler", "batch_sampler"}:
            continue
        if net.dataset is Dataset and options <= {"shuffle", "batch_size"}:
            net.set_params(**{name: Batches})
        if name == "iterator_train" and "shuffle" not in options:
            net.set_params(iterator_train__shuffle=True)
    return net


def input_like(module: torch.nn.Module) -> Tensor:
    """Return a tensor of the dtype and the device that a module's input should have."""
    weights = (
        each for each in (*module.parameters(), *module.buffers()) if each.is_floating_point()
    )
    return next(weights, torch.zeros(0))


def as_input(module: torch.nn.Module, values: Floats) -> Tensor:
    """Return rows in the module's own dtype, or as integer codes if it takes only those."""
    like = input_like(module)
    numbers = torch.tensor(values, dtype=like.dtype)
    if (values != np.round(values)).any():
        return numbers

    def runs_on(rows: Tensor) -> bool:
        try:
            with torch.no_grad():
                module(rows[:2].to(like.device))
        except (RuntimeError, IndexError, TypeError, ValueError):
            return False
        return True

    codes, modes = torch.tensor(values, dtype=torch.long), [m.training for m in module.modules()]
    module.eval()
    takes_only_codes = not runs_on(numbers) and runs_on(codes)
    for part, mode in zip(module.modules(), modes, strict=True):
        part.training = mode
    return codes if takes_only_codes else numbers


def first(output: Any) -> Tensor:
    """Return a module's output, or of several the first, as skorch does."""
    return output[0] if isinstance(output, tuple | list) else output


def count_outputs(net: NeuralNet, X: Tensor) -> int:
    """Return the number of estimates that a net gives for a row. A variance is not one."""
    with torch.no_grad():
        output = first(net.module_.eval()(X[:2].to(net.device)))
    return 1 if output.ndim < 2 or predicts_variance(net) else output.shape[-1]


def is_never_negative(module: Any) -> bool:
    """Tell whether a module ends in an activation that cannot reach a centred target."""
    ends = torch.nn.ReLU | torch.nn.Softplus | torch.nn.Sigmoid
    return isinstance(module, torch.nn.Sequential) and isinstance(module[-1], ends)


@dataclass(frozen=True)
class _WithoutWeights(Stored, stored_as="WithoutWeights"):
    """What a scoring callback gets of a target whose last column holds the weights."""

    extractor: Any

    def __call__(self, y: Any) -> Any:
        return self.extractor(y[:, :1])


def hide_weights_from_scoring(net: NeuralNet) -> None:
    """Keep the scoring callbacks of an initialized net from reading the weights as a target."""
    for _, callback in net.callbacks_:
        if isinstance(callback, EpochScoring | BatchScoring):
            callback.target_extractor = _WithoutWeights(callback.target_extractor)


def validate_on_whole_clusters(net: NeuralNet, splitter: Splitter, seed: int) -> None:
    """Replace a split by a share or by folds with one of whole clusters."""
    cv = getattr(net.train_split, "cv", None)
    if splitter.clusters is None or not isinstance(cv, int | float):
        return
    share = 1 / cv if cv > 1 else cv
    split = splitter.held_out(share, seed, shuffle=True, stratify=None)
    folds = np.full(splitter.n_rows, -1)
    folds[split.test] = 0
    net.train_split = ValidSplit(PredefinedSplit(folds))


def order_of_rows(net: NeuralNet, n_rows: int) -> Tensor:
    """Shuffle, because skorch validates on the first rows. The user's own split gets them as is."""
    is_own = net.train_split is not None and not isinstance(
        getattr(net.train_split, "cv", None), Real
    )
    return torch.arange(n_rows) if is_own else torch.randperm(n_rows)


def convert_validation_set(
    net: NeuralNet, features: Callable[[Any], Tensor], targets: Callable[[Any], Tensor]
) -> None:
    """Put the rows of a `predefined_split` on the scale that the net is trained on."""
    if (given := _validation_set(net)) is not None:
        X, y = (np.stack(part) for part in zip(*(given[i] for i in range(len(given))), strict=True))
        net.train_split = predefined_split(Dataset(features(X), targets(y)))


def train(net: NeuralNet, X: Tensor, y: Tensor, params: Params, ready: Callable[[], None]) -> None:
    """Train an initialized net. `net.fit` would take a Ctrl-C for early stopping."""
    net.notify("on_train_begin", X=X, y=y)
    ready()  # Only now: a callback may have rebuilt the module.
    try:
        net.fit_loop(X, y, **params)
    except KeyboardInterrupt as interrupt:
        *_, (frame, _) = traceback.walk_tb(interrupt.__traceback__)
        if not isinstance(frame.f_locals.get("self"), EarlyStopping):
            raise
    net.notify("on_train_end", X=X, y=y)
    net.module_.zero_grad()


def warm_up_epochs(net: NeuralNet) -> int:
    """Count the first epochs, before the loss on the user's own validation set nears its best.

    Such a set usually stops the training early, and most members would then be untrained nets.
    """
    if _validation_set(net) is None:
        return 0
    losses = np.array([epoch.get("valid_loss", np.inf) for epoch in net.history])
    return int(np.argmax(losses <= losses.min() + 0.1 * abs(losses.min())))


def _validation_set(net: NeuralNet) -> Any:
    return getattr(net.train_split, "keywords", {}).get("valid_ds")
