"""Code written for MAPIE 1.x, which keeps importing from MAPIE: call `register` first."""

import mapie.regression
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor

import mapie_uacqr

mapie_uacqr.register()  # Or change the import: from mapie_uacqr import Conformalized...

X, y = load_diabetes(return_X_y=True)
for method in ("quantile", "uacqr-s"):
    model = mapie.regression.ConformalizedQuantileRegressor(
        QuantileRegressor(alpha=0), confidence_level=0.9, method=method, random_state=0
    )
    model.fit(X[:200], y[:200]).conformalize(X[200:350], y[200:350])
    y_pred, y_pis = model.predict_interval(X[350:])
    print(f"{method}: first interval {y_pis[0, :, 0].round()}, truth {y[350]}")
