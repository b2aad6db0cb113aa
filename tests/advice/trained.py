"""Messages and remedies for prefit models, in our regressors and in MAPIE's."""

from importlib.util import find_spec
from types import SimpleNamespace

import mapie.regression
import numpy as np
import pandas as pd
from quantile_forest import RandomForestQuantileRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from statsmodels.tsa.ar_model import AutoReg

from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    CQRScore,
    FromColumns,
    QuantileForestEnsemble,
    compare_methods,
)
from mapie_uacqr.utils.compat import MAPIE_0
from tests.advice.calls import POSITIVE, X, Y, cross_intervals, trained
from tests.helpers import DATA, boosting, calibrated, forest, intervals, lightgbm, make_data

LINEAR_MODEL = Ridge().fit(X, Y)
TREES = forest().fit(X, Y)
ENSEMBLE = QuantileForestEnsemble(forest()).fit(X, Y)
CATEGORICAL = DATA.map(lambda X: pd.DataFrame({"kind": (np.arange(len(X)) % 20).astype(str)}))
OFFSET = {"init_score": np.full(120, 0.1)}


def prefit(model, method="cqr", **settings):
    return intervals(model, method, prefit=True, **settings)


def quantile_models(*quantiles):
    return [boosting(alpha=q).fit(X, Y) for q in quantiles]


def steps_ahead(*shifts):
    return Ridge().fit(X, Y[:, None] + shifts)


def rebuilt(model, X, y):
    return QuantileForestEnsemble.from_fitted(model, X, y).predict_quantiles(X, [0.9])


def quantile_forest(kept):
    return RandomForestQuantileRegressor(
        5, min_samples_leaf=5, max_samples_leaf=kept, random_state=0
    )


def with_empty_leaves(model):
    """Fit a quantile forest, erase the targets stored in its leaves, and return it."""
    stored = model.fit(X, Y).forest_
    leaves = 0 * np.asarray(stored.y_train_leaves)
    model.forest_ = SimpleNamespace(y_train=stored.y_train, y_train_leaves=leaves)
    return model


def forecaster():
    return AutoReg(Y, 1, exog=X).fit()


def by_rows(model):
    return SimpleNamespace(predict=lambda X: [model.forecast(1, exog=row[None])[0] for row in X])


def search():
    return GridSearchCV(lightgbm(n_estimators=5), {"num_leaves": [3]}, cv=2).fit(X, Y)


def adding_the_offset(model):
    return SimpleNamespace(predict=lambda X, init_score: model.predict(X) + init_score)


def with_offset(model):
    regressor = ConformalizedQuantileRegressor(model, prefit=True, method="cqr", random_state=0)
    regressor.conformalize(*DATA[2:4], predict_params=OFFSET)
    return regressor.predict_interval(DATA.X_calib, predict_params=OFFSET)[1]


def own_ensemble(spread=1.0):
    return SimpleNamespace(
        predict=ENSEMBLE.predict,
        predict_quantiles=ENSEMBLE.predict_quantiles,
        predict_spread=lambda X, quantiles: np.full((len(X), len(quantiles)), spread),
    )


def failing_below(limit):
    """Return a model that predicts NaN if a feature is below `limit`, as a logarithm would."""
    return SimpleNamespace(predict=lambda X: np.where(limit > X, np.nan, X) @ LINEAR_MODEL.coef_)


def in_mapie(model=ENSEMBLE, known=ENSEMBLE, params=None, narrowest=False, edit=False):
    score = CQRScore(ensemble=known)
    if MAPIE_0:
        regressor = mapie.regression.MapieRegressor(model, cv="prefit", conformity_score=score)
        regressor.fit(*DATA[2:4]).conformity_scores_ += edit
        return regressor.predict(X, alpha=0.1, optimize_beta=narrowest)[1]
    regressor = mapie.regression.SplitConformalRegressor(model, 0.9, score, prefit=True)
    regressor.conformalize(*DATA[2:4], params)._mapie_regressor.conformity_scores_ += edit
    return regressor.predict_interval(X, minimize_interval_width=narrowest)[1]


class Tolerant(QuantileForestEnsemble):
    def predict(self, X, **predict_params):
        return super().predict(X)


def with_params_in_mapie():
    ensemble = Tolerant(forest()).fit(X, Y)
    return in_mapie(ensemble, ensemble, {"depth": 1})


def compared(model, **settings):
    result = compare_methods(
        *DATA[2:4], model, ["cqr"], n_repeats=1, random_state=0, verbose=0, **settings
    )
    return result.runs["interval_score"]


def mean_and_spread(X):
    return np.column_stack([LINEAR_MODEL.predict(X) + 50, np.ones(len(X))])


def from_columns(columns, **declared):
    """Calibrate a mean, a standard deviation and two quantiles, given under these names."""

    def table(X):
        means = LINEAR_MODEL.predict(X)
        values = np.column_stack([means, np.ones(len(X)), means - 2, means + 2])
        return pd.DataFrame(values, columns=columns)

    return prefit(FromColumns(**declared), data=DATA.map(table))


NAMES = ["mean", "sd", "p10", "p90"]


def in_groups(n_rows, n_groups):
    data, groups = make_data(n_calib=n_rows), np.arange(n_rows) % n_groups
    model = ConformalizedQuantileRegressor(LINEAR_MODEL, 0.9, True, "uacqr-p", random_state=0)
    model.conformalize(*data[2:4], groups=groups)
    return model.predict_interval(data.X_calib, groups=groups)[1]


def from_backtest(stride, block):
    """Calibrate on windows of four steps that start every `stride` rows, `block` to a cluster."""
    data, starts = make_data(n_calib=600), np.arange(0, 596, stride).repeat(4)
    rows = starts + np.arange(len(starts)) % 4
    model = ConformalizedQuantileRegressor(LINEAR_MODEL, 0.9, True, "uacqr-p", random_state=0)
    features = data.X_calib[rows] + np.random.default_rng(0).normal(0, 0.5, (len(rows), 3))
    model.conformalize(features, data.y_calib[rows], clusters=starts // block)
    return model.predict_interval(data.X_test)[1]


ADVICE = {
    "To declare what a model's outputs mean": (
        lambda: prefit(
            SimpleNamespace(predict=mean_and_spread), data=DATA.map(target=lambda y: y + 50)
        ),
        lambda: from_columns(NAMES, point="mean", std="sd"),
        lambda: from_columns(NAMES, point="mean", quantiles={0.1: "p10", 0.9: "p90"}),
    ),
    "Give the columns names that are strings": (
        lambda: from_columns([1, 2, 3, 4], point=1),
        lambda: from_columns(["1", "2", "3", "4"], point="1"),
    ),
    "Call conformalize directly": (
        lambda: ConformalizedQuantileRegressor(LINEAR_MODEL, prefit=True).fit(X, Y),
        lambda: prefit(LINEAR_MODEL),
    ),
    "Fit it first, or let a regressor": (
        lambda: prefit(forest()),
        lambda: prefit(QuantileForestEnsemble(forest()).fit(X, Y)),
        lambda: intervals(forest()),
    ),
    "has no fit method. Pass it fitted": (
        lambda: intervals(own_ensemble(), "uacqr-s"),
        lambda: prefit(own_ensemble(), "uacqr-s"),
    ),
    "Return standard errors": (
        lambda: prefit(own_ensemble(spread=-1.0), "uacqr-s"),
        lambda: prefit(own_ensemble(), "uacqr-s"),
    ),
    "Check X for values that it cannot handle": (
        lambda: prefit(failing_below(-3), data=DATA._replace(X_test=np.array([[0, 0, -4.0]]))),
        lambda: prefit(failing_below(-3)),
    ),
    "must be fitted already: use prefit=True": (
        lambda: intervals(quantile_models(0.05, 0.95, 0.5)),
        lambda: prefit(quantile_models(0.05, 0.95, 0.5)),
    ),
    "three fitted models.*choose another method.*prefit=False": (
        lambda: prefit(boosting(alpha=0.5).fit(X, Y), "quantile"),
        lambda: prefit(quantile_models(0.05, 0.95, 0.5), "quantile"),
        lambda: prefit(boosting(alpha=0.5).fit(X, Y), "uacqr-p"),
        lambda: intervals(boosting(alpha=0.5), "quantile"),
    ),
    r"Pass \[lower, upper, median\], with a pair for each level": (
        lambda: prefit(quantile_models(0.95, 0.05, 0.5)),
        lambda: prefit(quantile_models(0.05, 0.95, 0.5)),
        lambda: prefit(quantile_models(0.05, 0.95, 0.1, 0.9, 0.5), confidence_level=[0.9, 0.8]),
    ),
    r"train it for 0.5, or pass \[lower": (
        lambda: trained(boosting(alpha=0.6)),
        lambda: trained(boosting(alpha=0.5)),
        lambda: prefit(quantile_models(0.05, 0.95, 0.5)),
    ),
    "Fit it for this level and method": (
        lambda: calibrated(boosting(), "cqr").ensemble_.predict_quantiles(X, [0.1]),
        lambda: calibrated(boosting(), "cqr", confidence_level=0.8).ensemble_.predict_quantiles(
            X, [0.1]
        ),
    ),
    "too few to learn where the trained model errs.*Pass more": (
        lambda: prefit(LINEAR_MODEL, "uacqr-p", data=make_data(n_calib=99)),
        lambda: prefit(LINEAR_MODEL, "uacqr-p", data=make_data(n_calib=100)),
    ),
    "groups are so small.*Use fewer groups": (
        lambda: in_groups(n_rows=300, n_groups=10),
        lambda: in_groups(n_rows=300, n_groups=2),
        lambda: in_groups(n_rows=800, n_groups=10),
    ),
    "Pass blocks of successive windows as clusters": (
        lambda: from_backtest(stride=1, block=1),
        lambda: from_backtest(stride=1, block=12),
        lambda: from_backtest(stride=4, block=1),
    ),
    "for log y, use TransformedTargetRegressor": (
        lambda: prefit(Ridge().fit(X, np.log(POSITIVE.y)), data=POSITIVE),
        lambda: trained(
            TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp), POSITIVE
        ),
    ),
    "trained on y in these units": (
        lambda: prefit(Ridge().fit(X, 100 * Y)),
        lambda: prefit(LINEAR_MODEL),
        lambda: trained(TransformedTargetRegressor(Ridge(), transformer=StandardScaler()), DATA),
    ),
    "several steps or targets, pass a model of one of them": (
        lambda: prefit(steps_ahead(0, 0.1)),
        lambda: prefit(steps_ahead(0)),
    ),
    "such as a forecaster, in a class whose predict does that": (
        lambda: prefit(forecaster()),
        lambda: prefit(by_rows(forecaster())),
    ),
    "Of a search, pass best_estimator_. Otherwise wrap the model": (
        lambda: with_offset(search()),
        lambda: with_offset(search().best_estimator_),
        lambda: with_offset(adding_the_offset(search())),
    ),
    "only the mean of each leaf.*Use prefit=False": (
        lambda: prefit(TREES),
        lambda: intervals(forest()),
    ),
    "pass its training rows": (
        lambda: prefit(TREES),
        lambda: prefit(QuantileForestEnsemble.from_fitted(TREES, X, Y)),
    ),
    "Fit it with max_samples_leaf=None, or": (
        lambda: trained(quantile_forest(1)),
        lambda: trained(quantile_forest(None)),
        lambda: prefit(QuantileForestEnsemble.from_fitted(quantile_forest(1).fit(X, Y), X, Y)),
    ),
    "stored no target in some leaves. Use prefit=False": (
        lambda: prefit(with_empty_leaves(quantile_forest(1))),
        lambda: intervals(with_empty_leaves(quantile_forest(1))),
    ),
    "The forest has several targets. Fit one forest for each": (
        lambda: prefit(forest().fit(X, X)),
        lambda: rebuilt(TREES, X, Y),
    ),
    "Pass its training X, y and sample_weight, in their original order": (
        lambda: rebuilt(TREES, X[::-1], Y[::-1]),
        lambda: rebuilt(TREES, X, Y),
    ),
    "the forest is expecting.*Pass the columns": (
        lambda: rebuilt(TREES, X[:, :, None], Y),
        lambda: rebuilt(TREES, X, Y),
    ),
    "Let the regressor fit the Pipeline": (
        lambda: rebuilt(
            make_pipeline(TargetEncoder(), forest()).fit(*CATEGORICAL[:2]), *CATEGORICAL[:2]
        ),
        lambda: intervals(make_pipeline(TargetEncoder(), forest()), data=CATEGORICAL),
    ),
    "the score needs X and": (lambda: in_mapie(known=None), in_mapie),
    "with the fitted ensemble that the score has. For cross-validation, use": (
        lambda: in_mapie(LINEAR_MODEL),
        in_mapie,
        lambda: cross_intervals(cv=2, score=CQRScore()),
    ),
    "calibrated once on rows": (lambda: in_mapie(edit=True), in_mapie),
    "leave minimize_interval_width off": (lambda: in_mapie(narrowest=True), in_mapie),
    "cannot turn point predictions into bounds. Use it in": (
        lambda: CQRScore().get_estimation_distribution(Y, Y),
        in_mapie,
        lambda: prefit(ENSEMBLE, CQRScore()),
    ),
}

if not MAPIE_0:
    ADVICE["MAPIE does not hand predict_params.*Use mapie_uacqr.Conformalized"] = (
        with_params_in_mapie,
        lambda: with_offset(lightgbm().fit(X, Y)),
    )

if find_spec("sklearn.frozen"):
    from sklearn.frozen import FrozenEstimator

    FROZEN = FrozenEstimator(LINEAR_MODEL)
    ADVICE |= {
        "A frozen model cannot be fitted for other quantiles. Use prefit=True": (
            lambda: intervals(BootstrapEnsemble(FrozenEstimator(*quantile_models(0.5)))),
            lambda: prefit(FrozenEstimator(*quantile_models(0.5)), "uacqr-p"),
        ),
        "not refitted without each fold.*Unwrap it.*or calibrate it on new rows": (
            lambda: cross_intervals(FROZEN, 2),
            lambda: cross_intervals(FROZEN.estimator, 2),
            lambda: prefit(FROZEN),
        ),
        "Unwrap it from FrozenEstimator, or pass your own split": (
            lambda: compared(FROZEN),
            lambda: compared(FROZEN.estimator),
            lambda: compared(FROZEN, split=np.split(np.arange(120), 3)),
        ),
    }
