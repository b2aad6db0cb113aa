"""MAPIE's CQR beside UACQR-P, on a quantile booster and scikit-learn's breast-cancer data."""

from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import HistGradientBoostingRegressor

from mapie_uacqr import ConformalizedQuantileRegressor, compare_methods

table = load_breast_cancer(as_frame=True).data
X, y = table.filter(regex="^mean"), table["worst area"]
booster = HistGradientBoostingRegressor(loss="quantile", quantile=0.5)

print("90% intervals for the worst area of three tumours")
for when, method in {"before": "quantile", "after": "uacqr-p"}.items():  # "quantile" is MAPIE's.
    model = ConformalizedQuantileRegressor(booster, 0.9, method=method, random_state=0)
    model.fit(X[3::2], y[3::2]).conformalize(X[4::2], y[4::2])
    y_pred, y_pis = model.predict_interval(X[:3])
    print(f"{when:>6}:", *(f"[{low:4.0f}, {high:4.0f}]" for low, high in y_pis[:, :, 0]))
print(" truth:", *(f"{value:^12.0f}" for value in y[:3]), end="\n\n")

methods = ["quantile", "uacqr-p"]
print(compare_methods(X, y, booster, methods, n_repeats=5, random_state=0, verbose=0))
