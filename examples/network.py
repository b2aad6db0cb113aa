"""UACQR from the epochs of one training run. Needs the `torch` extra."""

import numpy as np
import torch
from sklearn.datasets import make_friedman1
from skorch import NeuralNetRegressor
from skorch.callbacks import EarlyStopping

from mapie_uacqr import ConformalizedQuantileRegressor, EpochEnsemble, EpochSnapshots, PinballLoss

X, y = make_friedman1(1500, noise=1.0, random_state=0)
train, calibration, test = slice(0, 600), slice(600, 1200), slice(1200, None)

# The paper's network, trained for you.
ours = ConformalizedQuantileRegressor(EpochEnsemble(), method="uacqr-p", random_state=0)
ours.fit(X[train], y[train])

# A network that you train yourself. It needs EpochSnapshots, and an output for each quantile.
torch.manual_seed(0)
net = NeuralNetRegressor(
    torch.nn.Sequential(torch.nn.Linear(10, 64), torch.nn.ReLU(), torch.nn.Linear(64, 2)),
    criterion=PinballLoss([0.05, 0.95]),
    optimizer=torch.optim.Adam,
    max_epochs=200,
    iterator_train__shuffle=True,
    callbacks=[EarlyStopping(patience=20), EpochSnapshots(burn_in=10, max_snapshots=50)],
    verbose=0,
)
net.fit(X[train].astype(np.float32), y[train, None].astype(np.float32))
yours = ConformalizedQuantileRegressor(net, prefit=True, method="uacqr-p")

for name, model in {"the paper's network": ours, "your own": yours}.items():
    model.conformalize(X[calibration], y[calibration])
    members, score = len(model.ensemble_.epochs_), -model.score(X[test], y[test])
    print(f"{name}: {members} members, interval score {score:.2f}")
