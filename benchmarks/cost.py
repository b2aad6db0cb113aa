"""The cost of `ResidualEnsemble()` with UACQR-P on the whole table "homes", on one thread.

The baseline is MAPIE's CQR on LightGBM. Each time is the best of several interleaved repeats. Run
this benchmark on an idle machine.
"""

import pickle
from functools import partial

import mapie.regression
import pandas as pd

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    ResidualEnsemble,
)

from .common import lightgbm, options, quietly_on_one_thread, show
from .datasets import paper_split, subsample
from .speed import ratios


def main() -> None:
    X, y = subsample("homes", options(__doc__).parse_args().data_dir, 0, 10**6)
    train, calibration, test = paper_split(len(y))
    models = {}

    def job(name: str) -> None:
        if name == "baseline":
            model = mapie.regression.ConformalizedQuantileRegressor(
                lightgbm(0, objective="quantile", alpha=0.5)
            )
        else:
            model = ConformalizedQuantileRegressor(
                ResidualEnsemble(), method="uacqr-p", random_state=0
            )
        models[name] = model.fit(X[train], y[train]).conformalize(X[calibration], y[calibration])
        model.predict_interval(X[test])

    (whole,) = ratios(partial(job, "baseline"), partial(job, "ours"))
    (one_row,) = ratios(
        *(partial(m.predict_interval, X[test[:1]]) for m in models.values()), repeats=100
    )
    baseline_size, size = (len(pickle.dumps(model)) for model in models.values())
    bagged = [
        CrossConformalizedQuantileRegressor(
            ResidualEnsemble(), 0.9, "uacqr-p", mode, "oob", random_state=0
        ).fit_conformalize(X[: test[0]], y[: test[0]])
        for mode in ("base", "plus")
    ]
    (plus,) = ratios(*(partial(model.predict_interval, X[test[:2000]]) for model in bagged))
    rows = {
        "time of the whole job / the baseline's": (whole, "10"),
        "time for one row's interval / the baseline's": (one_row, "6"),
        "size of the pickle / the baseline's": (size / baseline_size, "35"),
        'out of bag, 2,000 new rows: time of "plus" / "base"': (plus, "5"),
    }
    show("Cost", pd.DataFrame(rows, index=["measured", "target"]).T)


if __name__ == "__main__":
    with quietly_on_one_thread():
        main()
