"""Messages and remedies for models that the regressor fits itself."""

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder, StandardScaler

from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    ParametricLinearEnsemble,
    QuantileForestEnsemble,
)
from tests.advice.calls import POSITIVE, TEXT, X, Y, mapie_quantile_intervals, small_ensemble
from tests.helpers import DATA, awkward, boosting, calibrated, forest, intervals, lightgbm

ZEROS = POSITIVE.map(target=lambda y: y * (np.arange(len(y)) % 5 > 0))
LATER_ZEROS = POSITIVE._replace(y_calib=ZEROS.y_calib)
FAR = DATA.map(target=lambda y: y + 1e9)
CLAIMS = awkward(lambda s, rng: (rng.logistic(3 - 2 * s) < 0) * rng.uniform(2, 5, len(s)))
OFFSET = 3 * X[:, 2]


class OwnQuantile(Ridge):
    """A user-defined quantile regressor, whose parameter `tau` the package does not recognize."""

    def __init__(self, tau=0.5):
        super().__init__()
        self.tau = tau

    def fit(self, X, y):
        super().fit(X, y)
        self.intercept_ += np.quantile(y - self.predict(X), self.tau)
        return self


def transformed(func, inverse):
    return TransformedTargetRegressor(forest(), func=func, inverse_func=inverse)


def search():
    return GridSearchCV(lightgbm(objective="quantile", n_estimators=5), {"num_leaves": [3]}, cv=2)


def refits(model, **settings):
    return intervals(BootstrapEnsemble(model, n_members=2, **settings), "cqr")


def with_offsets(*calls):
    """Fit with an offset, and pass one to the later `calls`: "conformalize", "new" (predict)."""
    given = {call: {"init_score": np.ones(n)} for call, n in [("conformalize", 120), ("new", 60)]}
    given = {call: given[call] for call in calls}
    model = ConformalizedQuantileRegressor(lightgbm(objective="quantile", n_estimators=5))
    model.fit(X, Y, fit_params={"init_score": np.ones(150)})
    model.conformalize(*DATA[2:4], predict_params=given.get("conformalize"))
    return model.predict_interval(DATA.X_test, predict_params=given.get("new"))[1]


def members(ensemble):
    return ensemble.predict_members(X, [0.05, 0.95])


ADVICE = {
    "is a classifier. Pass a regressor": (
        lambda: intervals(LogisticRegression()),
        lambda: intervals(Ridge()),
    ),
    "pass an instance": (lambda: intervals(Ridge), lambda: intervals(Ridge())),
    "Please provide a regressor with fit and predict": (
        lambda: intervals("ridge"),
        lambda: intervals(Ridge()),
    ),
    "choose another method than 'quantile'": (
        lambda: intervals(Ridge(), "quantile"),
        lambda: intervals(Ridge(), "uacqr-p"),
    ),
    "set the loss/objective argument": (
        lambda: intervals(boosting(loss="huber"), "quantile"),
        lambda: intervals(boosting(loss="quantile"), "quantile"),
    ),
    "Give a forest or one of QuantileRegressor.*quantile_param": (
        lambda: intervals(OwnQuantile(), "quantile"),
        lambda: intervals(forest(), "quantile"),
        lambda: intervals(QuantileRegressor(alpha=0), "quantile"),
        lambda: intervals(BootstrapEnsemble(OwnQuantile(), quantile_param="tau"), "quantile"),
    ),
    "has no such parameter. Choose one of": (
        lambda: refits(OwnQuantile(), quantile_param="level"),
        lambda: refits(OwnQuantile(), quantile_param="tau"),
    ),
    "Use BootstrapEnsemble or ResidualEnsemble": (
        lambda: intervals(QuantileForestEnsemble(boosting(alpha=0.5))),
        lambda: refits(boosting(alpha=0.5)),
        lambda: intervals(small_ensemble(boosting(alpha=0.5))),
    ),
    "Use BootstrapEnsemble to get some": (
        lambda: members(calibrated(boosting(), "cqr").ensemble_),
        lambda: members(calibrated(BootstrapEnsemble(boosting(), n_members=2), "cqr").ensemble_),
    ),
    "has no random_state.*Use resample=True": (
        lambda: refits(QuantileRegressor(alpha=0), resample=False),
        lambda: refits(QuantileRegressor(alpha=0), resample=True),
    ),
    "Use resample=True, or let it subsample": (
        lambda: refits(boosting(max_depth=1), resample=False),
        lambda: refits(boosting(max_depth=1), resample=True),
        lambda: refits(boosting(max_depth=1, subsample=0.7), resample=False),
    ),
    "Set it to 0.5": (
        lambda: intervals(small_ensemble(boosting(alpha=0.6))),
        lambda: intervals(small_ensemble(boosting(alpha=0.5))),
    ),
    "For medians, which lie inside, use a booster with a quantile loss": (
        lambda: intervals(data=CLAIMS),
        lambda: intervals(lightgbm(objective="quantile"), data=CLAIMS),
    ),
    "Encode text.*or use ResidualEnsemble": (
        lambda: intervals(forest(), data=TEXT),
        lambda: intervals(make_pipeline(OrdinalEncoder(), forest()), data=TEXT),
        lambda: intervals(small_ensemble(), data=TEXT),
    ),
    "Standardize it": (
        lambda: intervals(lightgbm(objective="quantile"), "cqr", FAR),
        lambda: intervals(
            TransformedTargetRegressor(
                lightgbm(objective="quantile"), transformer=StandardScaler()
            ),
            "cqr",
            FAR,
        ),
    ),
    "A bound is infinite.*such as log1p": (
        lambda: intervals(transformed(np.log, np.exp), data=LATER_ZEROS),
        lambda: intervals(transformed(np.log1p, np.expm1), data=LATER_ZEROS),
    ),
    "gives NaN or infinity for y.*such as log1p": (
        lambda: intervals(transformed(np.log, np.exp), data=ZEROS),
        lambda: intervals(transformed(np.log1p, np.expm1), data=ZEROS),
    ),
    "keep or reverse the order.*Check func": (
        lambda: intervals(transformed(np.square, np.sqrt)),
        lambda: intervals(transformed(np.arcsinh, np.sinh)),
    ),
    "has no use for the parameters.*Remove them": (
        lambda: mapie_quantile_intervals(ParametricLinearEnsemble(n_members=2), verbose=True),
        lambda: mapie_quantile_intervals(ParametricLinearEnsemble(n_members=2)),
    ),
    "predict takes no .*otherwise subtract": (
        lambda: mapie_quantile_intervals(search(), X, Y + OFFSET, init_score=OFFSET),
        lambda: mapie_quantile_intervals(search(), X, Y) + OFFSET[:, None, None],
    ),
    "Pass theirs to conformalize, in predict_params": (
        with_offsets,
        lambda: with_offsets("conformalize", "new"),
    ),
    "Pass it to both, in predict_params": (
        lambda: with_offsets("conformalize"),
        lambda: with_offsets("conformalize", "new"),
    ),
}
