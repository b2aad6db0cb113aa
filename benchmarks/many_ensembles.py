"""UACQR-P and `method="auto"` against CQR on the same fit of a forest or a network.

This is the second part of `benchmarks.many`. Networks are slow, and run on every second table.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import mapie_uacqr as mu
from mapie_uacqr.ensembles.features.table import TableFeatures

from .common import Record, measures, pivot, worst_segment
from .many_tables import NAMES, split

METHODS = ["cqr", "uacqr-p", "auto"]


def _network(hidden_size: int, lr: float, max_epochs: int) -> Any:
    """Return a network with two hidden layers, no dropout and a constant learning rate."""
    module = {"hidden_size": hidden_size, "dropout": 0.0, "batch_norm": False}
    net = mu.EpochEnsemble(
        module_params=module, lr=lr, lr_decay=1.0, max_epochs=max_epochs, batch_size=128
    )
    return make_pipeline(SimpleImputer(strategy="median", keep_empty_features=True), net)


ENSEMBLES: dict[str, Callable[[], Any]] = {
    "default forest": lambda: None,
    "earlier default": lambda: make_pipeline(
        TableFeatures(complete=False), RandomForestRegressor(min_samples_leaf=5)
    ),
    "random forest": lambda: RandomForestRegressor(min_samples_leaf=5),
    "sqrt forest": lambda: RandomForestRegressor(min_samples_leaf=5, max_features="sqrt"),
    "improving network": lambda: _network(64, 0.001, 100),
    "overfitting network": lambda: _network(100, 0.003, 150),
}


def tables_for(ensemble: str, names: list[str]) -> list[str]:
    """Return those of the named tables on which an ensemble runs."""
    return [name for name in names if "network" not in ensemble or name in NAMES[::2]]


def as_numbers(X: pd.DataFrame) -> pd.DataFrame:
    """Replace categorical columns by their integer codes, for models that read only numbers."""
    return X.apply(lambda column: column.cat.codes if column.dtype == "category" else column)


def run(data_dir: Path | None, ensemble: str, name: str, seed: int) -> list[Record]:
    """Fit one ensemble, and calibrate each method on it."""
    parts, estimator = split(name, data_dir, seed), ENSEMBLES[ensemble]()
    # The earlier default is only a reference for today's. Both encode the categories themselves.
    methods = ["uacqr-p"] if ensemble == "earlier default" else METHODS
    if "default" not in ensemble:
        parts = [(as_numbers(X), y) for X, y in parts]
    train, calibration, (X, y) = parts
    records = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UACQRWarning)
        model = mu.ConformalizedQuantileRegressor(estimator, method=methods[-1], random_state=seed)
        model.fit(*train)
        for method in methods:
            model.set_params(method=method).conformalize(*calibration)
            points, y_pis = model.predict_interval(X)
            found = {"worst segment": worst_segment(X, y, y_pis), **measures(y, y_pis)}
            found["squared error"] = float(((points - y) ** 2).mean())
            records.append({"set": name, "method": f"{ensemble}, {method}", **found})
    return records


def ratios_to_cqr(runs: pd.DataFrame, method: str) -> pd.DataFrame:
    """Return each table's interval score over CQR's, with a column for each ensemble."""
    scores = pivot(runs, "interval_score")
    ratios = {
        name: _ratios(scores[f"{name}, {method}"], scores[f"{name}, cqr"])
        for name in ENSEMBLES
        if f"{name}, cqr" in scores
    }
    return pd.DataFrame(ratios)


def _ratios(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    """Divide the results of the tables that were run. 0 / 0 counts as 1."""
    return (ours / theirs)[ours.notna()].fillna(1.0)


def describe(ratios: pd.DataFrame) -> pd.DataFrame:
    """Summarize each column of ratios over the tables."""
    gains = (ratios < 1).sum() / ratios.count()
    return pd.DataFrame({"median": ratios.median(), "gain": gains, "worst": ratios.max()})


def against_earlier_default(runs: pd.DataFrame) -> pd.DataFrame:
    """Compare the default forest with that of release 0.5.0, both under UACQR-P."""
    ratios = {}
    for measure in ("interval_score", "squared error"):
        means = pivot(runs, measure)
        ratios[measure] = _ratios(
            means["default forest, uacqr-p"], means["earlier default, uacqr-p"]
        )
    return describe(pd.DataFrame(ratios))
