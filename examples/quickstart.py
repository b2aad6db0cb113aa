"""CQR and UACQR side by side, on scikit-learn's diabetes data with a quantile forest."""

from quantile_forest import RandomForestQuantileRegressor
from sklearn.datasets import load_diabetes

from mapie_uacqr import MapieQuantileRegressor, compare_methods

X, y = load_diabetes(return_X_y=True)
forest = RandomForestQuantileRegressor(min_samples_leaf=5, max_samples_leaf=None)

print("90% intervals for three patients' disease progression")
for method in ("quantile", "uacqr-p"):
    model = MapieQuantileRegressor(forest, method=method, random_state=0).fit(X[3:], y[3:])
    y_pred, y_pis = model.predict(X[:3])
    print(f"{method:>9}:", *(f"[{low:3.0f}, {high:3.0f}]" for low, high in y_pis[:, :, 0]))
print("    truth:", *(f"{value:^10.0f}" for value in y[:3]), end="\n\n")

methods = ["cqr", "uacqr-s", "uacqr-p"]
print(compare_methods(X, y, forest, methods, random_state=0, verbose=0))
