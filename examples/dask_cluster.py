"""Fit members on a Dask cluster, and score a Dask DataFrame. Needs dask[dataframe,distributed]."""

import dask
import dask.dataframe as dd
import joblib
from dask.distributed import Client, LocalCluster
from sklearn.datasets import load_diabetes
from sklearn.ensemble import GradientBoostingRegressor

from mapie_uacqr import ConformalizedQuantileRegressor


def main() -> None:
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    boosting = GradientBoostingRegressor(loss="quantile", n_estimators=20)
    model = ConformalizedQuantileRegressor(boosting, method="uacqr-p", n_jobs=-1, random_state=0)

    cluster = LocalCluster(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            model.fit(X[:200], y[:200])
        model.conformalize(X[200:350], y[200:350])

        lazy = model.predict_interval(dd.from_pandas(X[350:], npartitions=4))
        y_pred, y_pis = dask.compute(*lazy)
    print(f"{len(y_pred)} rows scored. The first interval is {y_pis[0, :, 0].round()}.")


if __name__ == "__main__":
    main()
