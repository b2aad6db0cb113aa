"""A neural network ensemble whose members are snapshots from the epochs of one training run.

As in the paper, member b is the network after epoch b, and the baseline is the fully trained
network. The ensemble therefore costs no more training than a single network.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from skorch import NeuralNet

from mapie_uacqr.data.containers import as_floats, dense_floats
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import (
    DEFAULT_QUANTILES,
    BaseEnsemble,
    OneOutputError,
    central_quantiles,
    quantile_index,
)
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.networks import training
from mapie_uacqr.ensembles.networks.modules import PinballLoss, QuantileMLP, uncompiled
from mapie_uacqr.ensembles.networks.scaling import TrainingRun, fit_scaling, train_with_best_scaling
from mapie_uacqr.ensembles.networks.snapshots import EpochSnapshots, select_members
from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.models.cloning import net_device
from mapie_uacqr.models.fitting import find_snapshots
from mapie_uacqr.utils.aliases import Floats, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds
from mapie_uacqr.utils.libraries import seeded_torch
from mapie_uacqr.utils.settings import as_quantiles, check_choice, check_count
from mapie_uacqr.utils.user_warnings import warn_user

#: The default training settings when the user passes a plain torch module rather than a skorch net.
#: Too few epochs or too low a learning rate underfit. More epochs cost time, and memory for each
#: epoch's saved weights.
_TRAINING_DEFAULTS = {"max_epochs": 100, "batch_size": 64, "lr": 0.003}
#: The number of rows sent through the network at once for prediction. More rows need more memory
#: for the activations, and fewer rows add overhead.
_ROWS_PER_FORWARD_PASS = 2048


def _as_tensor(values: Floats, module: torch.nn.Module) -> torch.Tensor:
    return torch.tensor(values, dtype=training.input_like(module).dtype)


class EpochEnsemble(BaseEnsemble, stored_as="EpochEnsemble"):
    """A neural network ensemble: each member is the network as it was after some epoch.

    The baseline quantiles are those of the final network. Its outputs are read in the order of
    `quantiles`, which the conformal regressor sets to (lower, upper, median). The network may omit
    the median, or have one extra, last output for the mean. The point prediction is that mean, or
    else the median, or else the midpoint of the lowest and highest quantiles. If the net's
    loss does not declare its quantile levels, the outputs are matched to them by their means.

    Parameters
    ----------
    estimator : torch module, module class or skorch net, default=None
        The default is `QuantileMLP`. It is copied, never trained in place. A class gets
        `n_features` and `n_quantiles` if it takes them. A net keeps its optimizer and
        callbacks, and its criterion unless that is `MSELoss`. Your checkpoint files are neither
        read nor written.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        The quantile levels of the outputs, in order. A conformal regressor sets them itself.
    module_params : dict, default=None
        Arguments of the module class, such as `{"hidden_size": 200, "dropout": 0.2}`.
    max_epochs, batch_size : int, default=None
        None is a skorch net's own setting, and otherwise 100 epochs and batches of 64.
    lr : float, default=None
        The learning rate. None is a skorch net's own, and otherwise 0.003.
    weight_decay, lr_decay : float, default=None
        Adam's penalty (None is 0), and the factor on the learning rate every ten epochs
        (None is 0.8, and 1 is no decay). Not for a skorch net, which has its own optimizer.
    scaling : {"standard", "minmax", None}, default="standard"
        How X and y are scaled for the network. Predictions are in the units of y. If your own
        module fails or fits poorly on scaled data, it is also trained without scaling, and the
        better fit is kept.
    burn_in : int, default=0
        The number of initial epochs that do not become members. With a `predefined_split`, 0 means
        that members start once the validation loss is within 10% of its best.
    stride : int, default=1
        Keep every `stride`-th epoch. A net's own `EpochSnapshots` overrides `burn_in`,
        `stride` and `max_snapshots`.
    max_snapshots : int, default=None
        The maximum number of members, which are evenly spread over the training.
    device : str, default=None
        Where to train and predict. None is a skorch net's own device, and otherwise the CPU.
    random_state : int or RandomState, default=None
        Seeds the initial weights, the batches and dropout. Global generators are left alone.
    verbose : int, default=0
        Print skorch's log of each epoch.

    Attributes
    ----------
    net_ : skorch net
        The trained net.
    epochs_ : list of int
        The epoch of each member.
    quantiles_ : tuple of float
        The quantile levels that were fitted.
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import EpochEnsemble
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ensemble = EpochEnsemble(max_epochs=10, random_state=0).fit(X, y)
    >>> ensemble.predict_members(X[:3], [0.05, 0.95]).shape
    (3, 2, 10)
    """

    _has_members: ClassVar[bool] = True

    def __init__(
        self,
        estimator: Any = None,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        module_params: Params | None = None,
        max_epochs: int | None = None,
        batch_size: int | None = None,
        lr: float | None = None,
        weight_decay: float | None = None,
        lr_decay: float | None = None,
        scaling: str | None = "standard",
        burn_in: int = 0,
        stride: int = 1,
        max_snapshots: int | None = None,
        device: str | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.module_params = module_params
        self.max_epochs = max_epochs
        self.batch_size = batch_size
        self.lr = lr
        self.weight_decay = weight_decay
        self.lr_decay = lr_decay
        self.scaling = scaling
        self.burn_in = burn_in
        self.stride = stride
        self.max_snapshots = max_snapshots
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_fitted(
        cls, net: NeuralNet, quantiles: Sequence[float] = DEFAULT_QUANTILES
    ) -> "EpochEnsemble":
        """Wrap a trained skorch net. Training it further does not change the ensemble.

        Parameters
        ----------
        net : trained skorch net
            For UACQR, it must have been trained with the `EpochSnapshots` callback, which saves
            each epoch's weights as an ensemble member. X is passed to the net without scaling.
        quantiles : sequence of float, default=(0.05, 0.95, 0.5)
            The quantile levels of the net's outputs, in order. If the net's criterion has an
            attribute `quantiles`, that attribute is used instead.

        Returns
        -------
        ensemble : EpochEnsemble
            Fitted, for use with `prefit=True`.
        """
        if training.overrides_prediction(net):
            warn_user(
                f"{type(net).__name__} overrides how a skorch net predicts, but EpochEnsemble "
                "calls its module directly. Pass the net itself with prefit=True, or set its "
                "predict_nonlinearity instead."
            )
        return cls._from_checked_net(net, quantiles)

    @classmethod
    def _from_checked_net(cls, net: NeuralNet, quantiles: Sequence[float]) -> "EpochEnsemble":
        """Wrap a trained skorch net, assuming that its `predict` agrees with its PyTorch module."""
        if not net.initialized_:
            raise ValueError("The net is not fitted. Train it first, or use prefit=False.")
        self = cls(net, quantiles, scaling=None)
        self._record_columns(Columns())
        self._x_scaling = self._y_scaling = Scaling()
        self._store_trained_net(net)
        return self

    def _input_support(self) -> dict[str, bool]:
        return {"sparse": True}

    @property
    def member_count(self) -> int:
        return len(self._snapshots)

    def _build_net(self, row_shape: tuple[int, ...]) -> NeuralNet:
        """Return an untrained skorch net with these settings, which saves each epoch's weights.

        `row_shape` is the shape of one row of X, from which a module class gets its `n_features`.
        """
        settings = {name: getattr(self, name) for name in (*_TRAINING_DEFAULTS, "device")}
        settings = {name: value for name, value in settings.items() if value is not None}
        if isinstance(self.estimator, NeuralNet):
            if self.weight_decay is not None or self.lr_decay is not None:
                raise ValueError("Set weight_decay and lr_decay on the skorch net's own optimizer.")
            net = self.estimator
        else:
            module = QuantileMLP if self.estimator is None else self.estimator
            if not issubclass(
                module if isinstance(module, type) else type(module), torch.nn.Module
            ):
                raise ValueError(
                    f"estimator must be a torch module or a skorch net, got {module!r}."
                )
            lr_decay = 0.8 if self.lr_decay is None else self.lr_decay
            if not lr_decay > 0:
                raise ValueError(
                    f"lr_decay multiplies the learning rate, so it must be positive, got "
                    f"{lr_decay!r}. Set lr_decay=1 for a constant rate."
                )
            net = training.net_for_module(module, self.weight_decay or 0.0, lr_decay)
            settings = _TRAINING_DEFAULTS | settings
        net = training.prepared_copy(net)

        arguments = dict(self.module_params or {})
        if isinstance(net.module, type):
            unset_arguments = set(inspect.signature(net.module).parameters) - set(
                net.get_params_for("module")
            )
            n_features = math.prod(row_shape) if net.module is QuantileMLP else row_shape[0]
            sizes = {"n_features": n_features, "n_quantiles": len(self.quantiles_)}
            arguments = {
                name: size for name, size in sizes.items() if name in unset_arguments
            } | arguments
        settings |= {f"module__{name}": value for name, value in arguments.items()}
        if self._has_members and find_snapshots(net.callbacks) is None:
            net.callbacks.append(EpochSnapshots(self.burn_in, self.stride, self.max_snapshots))
        net.set_params(verbose=self.verbose, **settings)
        check_count("max_epochs", net.max_epochs)
        if net.batch_size != -1:
            check_count("batch_size", net.batch_size)
        return net

    def _set_criterion(self, net: NeuralNet, X: torch.Tensor, weighted: bool) -> None:
        """Replace the net's `MSELoss` or `PinballLoss` by the pinball loss at its quantile levels.

        Any other criterion is the user's choice and is kept. Raise an error if the module has too
        few outputs, or if the rows are `weighted` and the criterion cannot take weights.
        """
        n_outputs = training.count_outputs(net, X)
        if n_outputs == 1 and len(self.quantiles_) > 1:
            raise OneOutputError(
                f"The module has 1 output(s). It needs one for each of the quantiles "
                f"{[round(q, 9) for q in self.quantiles_]}. Or use it as the point model of a "
                "ResidualEnsemble."
            )
        if isinstance(uncompiled(net.criterion_), torch.nn.MSELoss | PinballLoss):
            net.criterion_ = PinballLoss(self._output_quantiles(n_outputs)).to(net.device)
        elif weighted:
            raise ValueError("sample_weight needs the criterion PinballLoss, or none at all.")

    def _output_quantiles(self, n_outputs: int) -> tuple[float, ...]:
        """Return the quantile levels predicted by a module with `n_outputs` outputs, in order.

        A module may omit a final median, or add one last output for the mean.
        """
        quantiles = self.quantiles_
        if n_outputs == len(quantiles) - 1 and quantiles[-1] == 0.5:
            return quantiles[:-1]
        if n_outputs - len(quantiles) not in (0, 1):
            raise ValueError(
                f"The module has {n_outputs} output(s). It needs one for each of the quantiles "
                f"{[round(q, 9) for q in quantiles]}. It may omit a final median, or add a mean."
            )
        return quantiles

    def _fit(self, sample: Sample) -> None:
        check_choice("scaling", self.scaling, ("standard", "minmax", None))
        sample = replace(sample, X=dense_floats(sample.X, allow_nd=True))
        if sample.n_rows < 2:
            raise ValueError("A network cannot be trained on 1 sample. Pass more rows.")
        if self.scaling is None or self.estimator is None or self.estimator is QuantileMLP:
            self._train(sample, self.scaling)
        else:
            self.__dict__ = vars(train_with_best_scaling(self._trained_copy, sample, self.scaling))
        self._infer_output_order(sample)

    def _trained_copy(self, sample: Sample, scaling: str | None) -> TrainingRun:
        """Train a copy, with X and y scaled as `scaling` says, and predict the training rows."""
        trained = copy(self)
        trained._train(sample, scaling)  # noqa: SLF001
        points = trained.estimate(Batch(sample.X, sample.params), POINT_REQUEST).points
        return TrainingRun(trained, points, trained.net_.module_)

    def _infer_output_order(self, sample: Sample) -> None:
        """Match the quantile levels to the net's outputs, if its loss does not declare the order.

        `quantiles_` is reordered so that the output with the k-th smallest mean on the training
        rows gets the k-th smallest level.
        """
        if hasattr(self.net_.criterion_, "quantiles") or not self._has_members:
            return
        batch = Batch(sample.X, sample.params).take(slice(_ROWS_PER_FORWARD_PASS))
        # If the net has no output for some quantile level, predicting raises a `ValueError`. The
        # outputs then cannot be ranked to match them to the levels, so keep the given order.
        with suppress(ValueError):
            outputs = self.estimate(batch, Request(baseline=self.quantiles_)).baseline
            ranks = np.argsort(np.argsort([values.mean() for values in outputs.values()]))
            self.quantiles_ = tuple(np.sort(self.quantiles_)[ranks].tolist())

    def _train(self, sample: Sample, scaling_method: str | None) -> None:
        """Scale X and y by `scaling_method`, train a new net, and keep its epochs' weights."""
        X, y, weights = sample.X, sample.y, sample.weights
        self._x_scaling = fit_scaling(X, scaling_method)
        net = self._build_net(X.shape[1:])
        self._y_scaling = scaling = self._target_scaling(net, y, scaling_method)
        target = scaling.forward(y[:, None])
        # The network's outputs are mapped back to y as centre + scale * output. If y is constant,
        # set the scale to zero, so that every prediction equals that constant exactly.
        if np.ptp(y) == 0:
            self._y_scaling = Scaling(centre=y[0], spread=0.0)
        if weights is not None:
            target = np.column_stack([target, weights])

        # If `random_state` is None, draw the training seed from a new generator, so that fitting
        # does not advance NumPy's global random state.
        source = np.random.RandomState() if self.random_state is None else self.random_state
        (seed,) = draw_seeds(source, 1)
        training.validate_on_whole_clusters(
            net, Splitter.from_clusters(len(y), sample.clusters), seed
        )
        with seeded_torch(seed, net.device):
            net.initialize()
            if weights is not None:
                training.hide_weights_from_scoring(net)
            order = training.training_row_order(net, len(y))
            features, targets = self._scaled_inputs(X, net.module_), _as_tensor(target, net.module_)
            training.convert_validation_set(
                net,
                lambda rows: self._scaled_inputs(rows, net.module_),
                lambda values: _as_tensor(
                    scaling.forward(as_floats(values).reshape(-1, 1)), net.module_
                ),
            )
            set_criterion = partial(self._set_criterion, net, features[order], weights is not None)
            training.train(net, features[order], targets[order], sample.params, set_criterion)
        self._store_trained_net(net)
        # Each saved epoch is an ensemble member. If the user gave a validation set and no
        # `burn_in`, drop the epochs before the validation loss nears its minimum, since they are
        # barely trained. Always keep the last two, so that the members have a spread.
        warm_up = 0 if self.burn_in else training.count_warm_up_epochs(net)
        n_warm_up_members = sum(epoch <= warm_up for epoch in self.epochs_[:-2])
        del self._snapshots[:n_warm_up_members], self.epochs_[:n_warm_up_members]

    def _target_scaling(self, net: NeuralNet, y: Floats, scaling_method: str | None) -> Scaling:
        """Return the centre and scale by which y is transformed for training.

        If the module cannot predict negative values, y is divided by max |y| and not centred.
        """
        if callable(net.predict_nonlinearity):
            warn_user(
                "The net is trained on y itself, so its predict_nonlinearity is not applied. For a "
                "transformed target, wrap it in TransformedTargetRegressor, or pass it prefit."
            )
        if scaling_method is not None and training.is_never_negative(net.module):
            return Scaling(spread=np.abs(y).max() or 1.0)
        return fit_scaling(y[:, None], scaling_method)

    def _scaled_inputs(self, X: Table, module: torch.nn.Module) -> torch.Tensor:
        """Return X scaled like the training rows, as a tensor that the module accepts."""
        return training.as_input(module, self._x_scaling.forward(dense_floats(X, allow_nd=True)))

    def _output_transform(self) -> Callable[[Any], Any] | None:
        """Return the function that a prefit skorch net applies to its raw outputs in `predict`.

        That is its `predict_nonlinearity`. Return None if there is no such function, or if the net
        was trained by this ensemble.
        """
        transform = self.net_.predict_nonlinearity
        return transform if callable(transform) and self.estimator is self.net_ else None

    def _store_trained_net(self, net: NeuralNet) -> None:
        """Store a trained net, its quantile levels, its epochs' weights and a CPU copy of it."""
        self.net_ = net
        self.quantiles_ = as_quantiles(self._trained_quantiles(net))
        self._module = deepcopy(net.module_).cpu().eval()
        callback = find_snapshots(net.callbacks_) if self._has_members else None
        self._snapshots, self.epochs_ = select_members(callback, net) if callback else ([], [])

    def _trained_quantiles(self, net: NeuralNet) -> Any:
        """Return the quantile levels that the net's criterion declares, or else `quantiles_`."""
        declared = getattr(net.criterion_, "quantiles", None)
        if declared is None:
            return self.quantiles_
        return declared.cpu().numpy().ravel() if torch.is_tensor(declared) else declared

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        X, params = batch.X, batch.params
        # Load each epoch's saved weights into a copy of the module, so that prediction never
        # changes the stored network and threads do not interfere with each other.
        device = net_device(self.net_)
        module = deepcopy(self._module).to(device)
        if type(module) is QuantileMLP and torch.device(device).type == "cpu":
            # Predict in float64: float32 rounding would make a row's result depend on its batch.
            module.double()
        batches = self._scaled_inputs(X, module).to(device).split(_ROWS_PER_FORWARD_PASS)
        transform = self._output_transform() or (lambda output: output)

        def forward(rows: torch.Tensor) -> torch.Tensor:
            output = training.first_output(module(rows, **params))
            # A module that squeezes its output loses the axis of the rows for a single row.
            if len(rows) == 1 and output.ndim < 2:
                output = output.reshape(1, -1)
            return torch.as_tensor(transform(output)).reshape(len(rows), -1)

        def outputs() -> Floats:
            with torch.no_grad():
                values = torch.cat([forward(rows) for rows in batches]).cpu().double().numpy()
            return self._y_scaling.inverse(values)

        final = outputs()
        output_quantiles = self._output_quantiles(final.shape[1])
        column = {q: quantile_index(q, output_quantiles) for q in request.quantiles}
        estimates = Estimates(baseline={q: final[:, column[q]] for q in request.baseline})
        if request.point and final.shape[1] > len(output_quantiles):
            estimates.point = final[:, -1]
        elif request.point:
            estimates.point = final[
                :, [output_quantiles.index(q) for q in central_quantiles(output_quantiles)]
            ].mean(axis=1)
        members = {q: np.empty((X.shape[0], self.member_count)) for q in request.members}
        for member, state in enumerate(self._snapshots if members else ()):
            module.load_state_dict(state)
            values = outputs()
            for quantile, array in members.items():
                array[:, member] = values[:, column[quantile]]
        estimates.members = {q: RowMembers(array) for q, array in members.items()}
        return estimates.checked(self)


def wrap_checked_net(net: NeuralNet, quantiles: Sequence[float]) -> EpochEnsemble:
    """Wrap a trained skorch net whose `predict` is known to agree with its PyTorch module.

    Unlike `EpochEnsemble.from_fitted`, this does not warn if the net's class overrides `predict`.
    """
    return EpochEnsemble._from_checked_net(net, quantiles)  # noqa: SLF001
