"""Build and train skorch nets, with fast batching and with Ctrl-C raised rather than ignored."""

import inspect
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import PredefinedSplit
from skorch import NeuralNet
from skorch.callbacks import BatchScoring, EarlyStopping, EpochScoring, LRScheduler
from skorch.dataset import Dataset, ValidSplit
from skorch.helper import predefined_split
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.models.cloning import net_device, unfitted_copy
from mapie_uacqr.models.outputs import predicts_variance
from mapie_uacqr.storage.format import Named, Stored
from mapie_uacqr.utils.aliases import Floats, Params

_DEFAULT_SKORCH_SPLIT = inspect.signature(NeuralNet.__init__).parameters["train_split"].default


class TensorBatches(Named, stored_as="Batches"):
    """An iterator over mini-batches that slices them directly from the tensors X and y.

    It replaces torch's `DataLoader`, which is slower because it assembles each batch row by row.
    """

    def __init__(self, dataset: Any, batch_size: int, shuffle: bool = False) -> None:
        if isinstance(dataset, Subset):
            whole: Any = dataset.dataset
            self.X, self.y = whole.X[dataset.indices], whole.y[dataset.indices]
        else:
            self.X, self.y = dataset.X, dataset.y
        self.shuffle = shuffle
        n_full, rest = divmod(len(self.y), batch_size)
        self.sizes = [batch_size] * n_full
        # Batch normalization cannot train on one row, so a lone last row joins the previous batch.
        if rest == 1 and n_full:
            self.sizes[-1] += 1
        elif rest:
            self.sizes.append(rest)

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        order = torch.randperm(len(self.y)) if self.shuffle else slice(None)
        return zip(self.X[order].split(self.sizes), self.y[order].split(self.sizes), strict=True)


class LeanNet(Stored, NeuralNet, stored_as="LeanNet"):
    """A skorch net that skips per-batch callbacks and records one training loss per epoch.

    skorch's bookkeeping for a batch takes about as long as training on a small batch.
    """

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
    """Return an untrained skorch net that trains a torch module as the paper does.

    The optimizer is Adam, and the learning rate is multiplied by `lr_decay` every ten epochs. The
    criterion is a placeholder, which `EpochEnsemble` replaces with the pinball loss.
    """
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
    """Return an untrained copy of a skorch net, with unsuitable skorch defaults replaced.

    - The default 20% validation split is removed, so that all rows are trained on, unless a
      callback uses the validation set or has a schedule that counts batches.
    - Training batches are shuffled, unless the user has set shuffling, a sampler or a loader.
    - `TensorBatches` replaces the default `DataLoader` where no other loader option is set.
    """
    net = unfitted_copy(net)
    net.set_params(device=net_device(net))
    net.callbacks = list(net.callbacks) if isinstance(net.callbacks, list | tuple) else []
    callbacks = [item[1] if isinstance(item, tuple | list) else item for item in net.callbacks]
    validates = any(
        "valid" in str(getattr(callback, "monitor", "")) or not getattr(callback, "on_train", True)
        for callback in callbacks
    )
    counts_batches = any(getattr(each, "step_every", None) == "batch" for each in callbacks)
    split = net.train_split
    if (
        type(split) is type(_DEFAULT_SKORCH_SPLIT)
        and vars(split) == vars(_DEFAULT_SKORCH_SPLIT)
        and not (validates or counts_batches)
    ):
        net.set_params(train_split=None)
    for name in ("iterator_train", "iterator_valid"):
        options = set(net.get_params_for(name))
        if getattr(net, name) is not DataLoader or options & {"sampler", "batch_sampler"}:
            continue
        if net.dataset is Dataset and options <= {"shuffle", "batch_size"}:
            net.set_params(**{name: TensorBatches})
        if name == "iterator_train" and "shuffle" not in options:
            net.set_params(iterator_train__shuffle=True)
    return net


def input_like(module: torch.nn.Module) -> Tensor:
    """Return a tensor with the floating-point dtype and the device of the module's weights.

    Inputs to the module must match both. A module without such weights gets torch's defaults.
    """
    weights = (
        each for each in (*module.parameters(), *module.buffers()) if each.is_floating_point()
    )
    return next(weights, torch.zeros(0))


def as_input(module: torch.nn.Module, values: Floats) -> Tensor:
    """Return the rows as a tensor of the dtype that the module accepts.

    That is the dtype of the module's weights, unless all values are whole numbers and the module
    runs only on integers, as an embedding layer does.
    """
    reference = input_like(module)
    numbers = torch.tensor(values, dtype=reference.dtype)
    if (values != np.round(values)).any():
        return numbers

    def runs_on(rows: Tensor) -> bool:
        try:
            with torch.no_grad():
                module(rows[:2].to(reference.device))
        except (RuntimeError, IndexError, TypeError, ValueError):
            return False
        return True

    codes, modes = torch.tensor(values, dtype=torch.long), [m.training for m in module.modules()]
    module.eval()
    takes_only_codes = not runs_on(numbers) and runs_on(codes)
    for part, mode in zip(module.modules(), modes, strict=True):
        part.training = mode
    return codes if takes_only_codes else numbers


def first_output(output: Any) -> Tensor:
    """Return a module's output, or the first element if it is a tuple or list, as skorch does."""
    return output[0] if isinstance(output, tuple | list) else output


def overrides_prediction(net: NeuralNet) -> bool:
    """Return whether the net's class overrides skorch's `predict`, or a method that it calls."""
    steps = ("predict", "predict_proba", "forward_iter", "evaluation_step", "infer")
    return any(not getattr(net, step).__module__.startswith("skorch.") for step in steps)


def count_outputs(net: NeuralNet, X: Tensor) -> int:
    """Return the number of values that the net predicts per row, not counting a variance."""
    with torch.no_grad():
        output = first_output(net.module_.eval()(X[:2].to(net.device)))
    return 1 if output.ndim < 2 or predicts_variance(net) else output.shape[-1]


def is_never_negative(module: Any) -> bool:
    """Return whether the module is a `Sequential` ending in ReLU, softplus or sigmoid.

    Such a module cannot predict negative values, so its target must not be centred.
    """
    non_negative_activations = torch.nn.ReLU | torch.nn.Softplus | torch.nn.Sigmoid
    return isinstance(module, torch.nn.Sequential) and isinstance(
        module[-1], non_negative_activations
    )


@dataclass(frozen=True)
class _WithoutWeights(Stored, stored_as="WithoutWeights"):
    """A `target_extractor` for skorch's scoring callbacks that drops the sample weights.

    During weighted training, the target tensor has y in its first column and the weights in its
    second.
    """

    extractor: Any

    def __call__(self, y: Any) -> Any:
        return self.extractor(y[:, :1])


def hide_weights_from_scoring(net: NeuralNet) -> None:
    """Make a net's scoring callbacks ignore the sample weights stored beside y in its target."""
    for _, callback in net.callbacks_:
        if isinstance(callback, EpochScoring | BatchScoring):
            callback.target_extractor = _WithoutWeights(callback.target_extractor)


def validate_on_whole_clusters(net: NeuralNet, splitter: Splitter, seed: int) -> None:
    """Make the net's internal validation split keep the rows of each cluster together.

    Only a split given as a fraction or a number of folds is replaced, by one of about the same
    size. Nothing changes if there are no clusters.
    """
    cv = getattr(net.train_split, "cv", None)
    if splitter.clusters is None or not isinstance(cv, int | float):
        return
    validation_fraction = 1 / cv if cv > 1 else cv
    split = splitter.held_out(validation_fraction, seed, shuffle=True, stratify=None)
    folds = np.full(splitter.n_rows, -1)
    folds[split.test] = 0
    net.train_split = ValidSplit(PredefinedSplit(folds))


def training_row_order(net: NeuralNet, n_rows: int) -> Tensor:
    """Return the row indices in the order in which to pass the training rows to the net.

    The order is random, because skorch's default split validates on the first rows. A custom split
    may depend on row positions, so it gets the original order.
    """
    has_custom_split = net.train_split is not None and not isinstance(
        getattr(net.train_split, "cv", None), Real
    )
    return torch.arange(n_rows) if has_custom_split else torch.randperm(n_rows)


def convert_validation_set(
    net: NeuralNet, convert_X: Callable[[Any], Tensor], convert_y: Callable[[Any], Tensor]
) -> None:
    """Scale the net's `predefined_split` validation set, if any, like the training data.

    `convert_X` and `convert_y` map raw features and targets to the tensors that the net trains on.
    """
    if (dataset := _validation_set(net)) is not None:
        X, y = (
            np.stack(part) for part in zip(*(dataset[i] for i in range(len(dataset))), strict=True)
        )
        net.train_split = predefined_split(Dataset(convert_X(X), convert_y(y)))


def train(
    net: NeuralNet, X: Tensor, y: Tensor, params: Params, before_first_epoch: Callable[[], None]
) -> None:
    """Train an initialized net in place.

    `net.fit` is avoided because it treats Ctrl-C as early stopping, and would return a half-trained
    net. `EarlyStopping` raises `KeyboardInterrupt` too, and only that one is caught.
    """
    net.notify("on_train_begin", X=X, y=y)
    # Call `before_first_epoch` only after skorch's `on_train_begin` callbacks, because one of them
    # may rebuild the module, and `before_first_epoch` must see the module that will be trained.
    before_first_epoch()
    try:
        net.fit_loop(X, y, **params)
    except KeyboardInterrupt as interrupt:
        *_, (frame, _) = traceback.walk_tb(interrupt.__traceback__)
        if not isinstance(frame.f_locals.get("self"), EarlyStopping):
            raise
    net.notify("on_train_end", X=X, y=y)
    net.module_.zero_grad()


def count_warm_up_epochs(net: NeuralNet) -> int:
    """Return the number of epochs before the validation loss comes within 10% of its minimum.

    These barely trained epochs are not used as ensemble members. The result is zero unless the user
    gave a validation set through skorch's `predefined_split`. Such a set usually serves to stop
    training early, and barely trained epochs would then be a large part of the ensemble.
    """
    if _validation_set(net) is None:
        return 0
    losses = np.array([epoch.get("valid_loss", np.inf) for epoch in net.history])
    return int(np.argmax(losses <= losses.min() + 0.1 * abs(losses.min())))


def _validation_set(net: NeuralNet) -> Any:
    """Return the dataset given to the net through skorch's `predefined_split`, or None."""
    return getattr(net.train_split, "keywords", {}).get("valid_ds")
