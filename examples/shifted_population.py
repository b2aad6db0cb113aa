"""Keep the coverage on a shifted population, with likelihood ratios from a classifier."""

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge

from mapie_uacqr import ConformalizedQuantileRegressor

rng = np.random.default_rng(0)


def sample(n_rows: int, centre: float) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal([centre, 0], size=(n_rows, 2))
    return X, X.sum(axis=1) + np.exp(X[:, 0] / 2) * rng.normal(size=n_rows)


X_train, y_train = sample(200, centre=0)
X_calib, y_calib = sample(3000, centre=0)
X_unlabelled, _ = sample(1000, centre=1)  # The new population needs no targets.
X_new, y_new = sample(3000, centre=1)

# The odds that a row is from the new population are its likelihood ratio, up to a factor.
is_new = np.repeat([False, True], [len(X_train), len(X_unlabelled)])
classifier = LogisticRegression().fit(np.vstack([X_train, X_unlabelled]), is_new)


def ratios(X: np.ndarray) -> np.ndarray:
    return np.exp(classifier.decision_function(X))


model = ConformalizedQuantileRegressor(Ridge(), method="uacqr-p", random_state=0)
model.fit(X_train, y_train)
plain = model.conformalize(X_calib, y_calib).predict_interval(X_new)[1]
model.conformalize(X_calib, y_calib, likelihood_ratio=ratios(X_calib))
_, weighted = model.predict_interval(
    X_new, allow_infinite_bounds=True, likelihood_ratio=ratios(X_new)
)

for name, y_pis in {"plain": plain, "weighted": weighted}.items():
    covered = (y_pis[:, 0, 0] <= y_new) & (y_new <= y_pis[:, 1, 0])
    print(f"{name}: {covered.mean():.1%} of the new population is covered")
