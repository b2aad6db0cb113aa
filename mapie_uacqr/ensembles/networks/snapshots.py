"""Save a network's weights during training, so that each epoch can be an ensemble member."""

import math
from copy import deepcopy
from typing import Any

from skorch.callbacks import Callback, Checkpoint, EarlyStopping
from torch import Tensor, nn

from mapie_uacqr.ensembles.networks.modules import QuantileMLP, uncompiled
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.settings import check_count
from mapie_uacqr.utils.user_warnings import warn_user


def cpu_state(module: nn.Module) -> dict[str, Any]:
    """Return a copy of the module's weights and buffers, on the CPU."""
    return {
        name: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else deepcopy(value)
        for name, value in module.state_dict().items()
    }


def _same_weights(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Return whether two state dicts hold exactly the same tensors."""
    return first.keys() == second.keys() and all(
        value.equal(second[name]) for name, value in first.items() if isinstance(value, Tensor)
    )


def _restored_epoch(net: Any) -> int | None:
    """Return the epoch whose weights a `load_best` callback restores at the end of training.

    Return None if no callback restores weights. The answer is the same before and after that
    callback has run.
    """
    epoch = None
    for _, callback in net.callbacks_:
        if isinstance(callback, EarlyStopping) and callback.load_best:
            epoch = getattr(callback, "best_epoch_", None) or epoch
        elif isinstance(callback, Checkpoint) and callback.load_best:
            saved = (row["epoch"] for row in net.history if row.get(callback.event_name))
            epoch = max(saved, default=epoch)
    return epoch


class EpochSnapshots(Stored, Callback, stored_as="EpochSnapshots"):
    """A skorch callback that keeps a copy of the weights after each epoch.

    Add it to a net that you train yourself, and pass the net with `prefit=True`. With
    early stopping the last epoch is kept too, and with `load_best` the epochs after the
    best one are dropped. Its place among the callbacks does not matter.

    Parameters
    ----------
    burn_in : int, default=0
        Skip this many epochs at the start.
    stride : int, default=1
        After the burn-in, keep every `stride`-th epoch. With a cyclic learning rate, set
        it to the length of a cycle, so that each snapshot is taken at a cycle's end.
    max_snapshots : int, default=None
        The maximum number of snapshots. Whenever it would be exceeded, the stride doubles and
        every other snapshot is dropped. The rest stay evenly spread over the whole training.

    Attributes
    ----------
    snapshots_ : list of dict
        The state dicts, on the CPU.
    epochs_ : list of int
        The epoch of each snapshot, counted from one.

    Examples
    --------
    >>> import torch
    >>> from skorch import NeuralNetRegressor
    >>> from mapie_uacqr import EpochSnapshots
    >>> module = torch.nn.Linear(3, 1)
    >>> snapshots = EpochSnapshots(burn_in=2, stride=2)
    >>> net = NeuralNetRegressor(module, max_epochs=6, callbacks=[snapshots], verbose=0)
    >>> net = net.fit(torch.rand(50, 3), torch.rand(50, 1))
    >>> snapshots.epochs_
    [4, 6]
    """

    def __init__(self, burn_in: int = 0, stride: int = 1, max_snapshots: int | None = None) -> None:
        self.burn_in = burn_in
        self.stride = stride
        self.max_snapshots = max_snapshots

    def initialize(self) -> "EpochSnapshots":
        """Validate the settings and discard all snapshots. skorch calls this before a new fit."""
        check_count("burn_in", self.burn_in, 0)
        if self.max_snapshots is not None:
            check_count("max_snapshots", self.max_snapshots)
        self.stride_ = check_count("stride", self.stride)
        self.snapshots_: list[dict[str, Any]] = []
        self.epochs_: list[int] = []
        return self

    def on_train_begin(self, net: Any, X: Any = None, y: Any = None, **kwargs: Any) -> None:
        """Raise an error before training starts if the planned snapshots cannot fit in memory."""
        n_due = (len(net.history) + net.max_epochs - self.burn_in) // self.stride_
        count = min(n_due, self.max_snapshots or math.inf)
        snapshot_bytes = sum(
            getattr(value, "nbytes", 0) for value in net.module_.state_dict().values()
        )
        require_memory(
            count * snapshot_bytes,
            f"{count} snapshots",
            "Set max_snapshots, or raise stride or burn_in.",
        )

    def on_epoch_end(self, net: Any, *args: Any, **kwargs: Any) -> None:
        """Save the network's weights if this is a `stride_`-th epoch after the first `burn_in`."""
        if isinstance(module := uncompiled(net.module_), QuantileMLP):
            module.end_epoch()
        # Training may have resumed from an earlier checkpoint, and then repeats some epochs.
        self._discard_after(len(net.history) - 1)
        self._snapshot_if_due(net, len(net.history))

    def on_train_end(self, net: Any, X: Any = None, y: Any = None, **kwargs: Any) -> None:
        """Make the saved epochs end where the final network's training does.

        If a callback restores the weights of the best epoch, discard those saved after it. If early
        stopping ended training before the last epoch could be saved, save it now if `burn_in` and
        `stride` select it.
        """
        restored = _restored_epoch(net)
        last = len(net.history) if restored is None else restored
        self._discard_after(last)
        # `EarlyStopping` can interrupt training before this callback sees the last epoch. If that
        # epoch was completed, handle it now, so that it is not lost as an ensemble member.
        finished = last > 0 and "train_batch_count" in net.history[-1]
        if finished and last == len(net.history) and last not in self.epochs_:
            self._snapshot_if_due(net, last)

    def _discard_after(self, last_epoch: int) -> None:
        """Discard the snapshots of all epochs after `last_epoch`."""
        kept = sum(epoch <= last_epoch for epoch in self.epochs_)
        del self.snapshots_[kept:], self.epochs_[kept:]

    def _is_due(self, epoch: int) -> bool:
        """Return whether to save this epoch (from 1): every `stride_`-th one after `burn_in`."""
        return epoch > self.burn_in and (epoch - self.burn_in) % self.stride_ == 0

    def _snapshot_if_due(self, net: Any, epoch: int) -> None:
        """Save the network's weights if this is a `stride_`-th epoch after the first `burn_in`.

        If more than `max_snapshots` epochs are then saved, drop every other one.
        """
        if not self._is_due(epoch):
            return
        self.snapshots_.append(cpu_state(net.module_))
        self.epochs_.append(epoch)
        while len(self.epochs_) > (self.max_snapshots or math.inf):
            self.stride_ *= 2
            kept = [
                position
                for position, saved_epoch in enumerate(self.epochs_)
                if self._is_due(saved_epoch)
            ]
            self.snapshots_ = [self.snapshots_[position] for position in kept]
            self.epochs_ = [self.epochs_[position] for position in kept]


def select_members(callback: EpochSnapshots, net: Any) -> tuple[list[dict[str, Any]], list[int]]:
    """Return the snapshots up to the epoch of the net's current weights, and their epoch numbers.

    Later snapshots exist if early stopping or `load_params` restored an earlier epoch. That epoch
    is found by matching the weights to a snapshot, or else from the net's callbacks and history.
    Warn if no snapshot remains.
    """
    final, last = cpu_state(net.module_), _restored_epoch(net) or len(net.history)
    saved = zip(callback.epochs_[::-1], callback.snapshots_[::-1], strict=True)
    last = next((epoch for epoch, state in saved if _same_weights(state, final)), last)
    if kept := sum(epoch <= last for epoch in callback.epochs_):
        return callback.snapshots_[:kept], callback.epochs_[:kept]
    if 0 < last < callback.burn_in + callback.stride_:
        warn_user(
            "Training ended before the first snapshot was due, so the final network is the "
            "only member. Lower burn_in or stride.",
        )
        return [final], [last]
    warn_user(
        "The net's EpochSnapshots is empty, so its epochs cannot be ensemble members. The "
        "files of save_params and load_params hold no snapshots. Store the whole net with "
        "pickle, or remove the callback."
    )
    return [], []
