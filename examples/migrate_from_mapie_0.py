"""Code written for MAPIE 0.9: change the import, and add `method=`."""

from sklearn.datasets import load_diabetes
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.model_selection import train_test_split

from mapie_uacqr import MapieQuantileRegressor  # was: from mapie.regression import ...

X, y = load_diabetes(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
boosting = GradientBoostingRegressor(loss="quantile", n_estimators=30, max_depth=2)

for method in ("quantile", "uacqr-p"):  # "quantile" is the default, and MAPIE's CQR.
    model = MapieQuantileRegressor(boosting, method=method, alpha=0.1, random_state=0)
    model.fit(X_train, y_train, calib_size=0.3)
    y_pred, y_pis = model.predict(X_test)
    covered = (y_pis[:, 0, 0] <= y_test) & (y_test <= y_pis[:, 1, 0])
    print(f"{method}: coverage {covered.mean():.2f}, score {-model.score(X_test, y_test):.0f}")
