"""Each message is provoked, and then its remedy is followed, which must succeed in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from quantile_forest import RandomForestQuantileRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder, StandardScaler, TargetEncoder

from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    QuantileForestEnsemble,
    ResidualEnsemble,
    UACQRWarning,
)
from tests.helpers import DATA, boosting, calibrated, forest, intervals, lightgbm, patients

X, Y = DATA[:2]
GROUPS = np.arange(150) // 5
VISITS = patients(60, 3, 0)
TEXT = DATA.map(lambda X: np.where(X > 0, "up", "down").astype(object))
KERNEL = DATA.map(lambda rows: rows @ X.T)
POSITIVE = DATA.map(target=lambda y: np.exp(y / 3))
ZEROS = POSITIVE._replace(y_calib=POSITIVE.y_calib * (np.arange(120) % 5 > 0))
FAR = DATA.map(target=lambda y: y + 1e9)
HEAVY = np.where(X[:, 2] > 1.4, 300.0, 1.0)
OFFSET = 3 * X[:, 2]
SHIFTED = np.exp(4 * DATA.X_calib[:, 2])
FIXED = GridSearchCV(Ridge(), {"alpha": [1]}, cv=PredefinedSplit(np.repeat([-1, 0], [100, 50])))


def small(model=None):
    return ResidualEnsemble(model, n_folds=2, n_estimators=5)


def trained(model, data=DATA, method="cqr"):
    return intervals(model.fit(data.X, data.y), method, data, prefit=True)


def cross(estimator=None, cv="oob", rows=DATA, score="cqr", **options):
    model = CrossConformalizedQuantileRegressor(
        forest() if estimator is None else estimator, 0.9, score, "base", cv, random_state=0
    )
    return model.fit(*rows[:2], **options).predict_interval(rows.X[:5])[1]


def older(estimator, y=Y, **options):
    return (
        MapieQuantileRegressor(estimator, "cqr", random_state=0).fit(X, y, **options).predict(X)[1]
    )


def changed(first, steps, **settings):
    model = calibrated(first, "cqr").set_params(**settings)
    if "fit" in steps:
        model.fit(X, Y)
    if "conformalize" in steps:
        model.conformalize(*DATA[2:4])
    return model.predict_interval(DATA.X_test)[1]


def with_ratios(ratios, new=1.0):
    model = calibrated(forest()).conformalize(*DATA[2:4], likelihood_ratio=ratios)
    return model.predict_interval(X[:1], likelihood_ratio=[new])[1]


def transformed(func, inverse):
    return TransformedTargetRegressor(forest(), func=func, inverse_func=inverse)


def three(*quantiles):
    return intervals([boosting(alpha=q).fit(X, Y) for q in quantiles], "cqr", prefit=True)


def in_another_order(fix):
    frame = pd.DataFrame(X).sort_values(2)
    return (
        MapieQuantileRegressor(forest(), "cqr")
        .fit(frame, fix(pd.Series(Y), frame))
        .predict(frame)[1]
    )


def search():
    return GridSearchCV(lightgbm(objective="quantile", n_estimators=5), {"num_leaves": [3]}, cv=2)


BOTH = ["fit", "conformalize"]
#: The remedy in a message, what provokes it, and then each way to follow it.
ADVICE = {
    "estimator changed.*Call fit and conformalize": (
        lambda: changed(forest(), ["conformalize"], estimator=small(Ridge())),
        lambda: changed(forest(), BOTH, estimator=small(Ridge())),
    ),
    "confidence_level changed.*Call fit and conformalize": (
        lambda: changed(boosting(), [], confidence_level=0.8),
        lambda: changed(boosting(), BOTH, confidence_level=0.8),
    ),
    "method changed.*Call conformalize": (
        lambda: changed(forest(), [], method="uacqr-p"),
        lambda: changed(forest(), ["conformalize"], method="uacqr-p"),
    ),
    "Fit again after changing the method": (
        lambda: changed(boosting(), ["conformalize"], method="uacqr-p"),
        lambda: changed(boosting(), BOTH, method="uacqr-p"),
    ),
    "or lower the level": (
        lambda: intervals(forest(), confidence_level=0.999),
        lambda: intervals(forest(), confidence_level=0.99),
    ),
    "ask for a milder quantile": (
        lambda: calibrated(forest()).predict_quantiles(X, 0.999),
        lambda: calibrated(forest()).predict_quantiles(X, 0.99),
    ),
    "effective number.*clip the ratios": (
        lambda: with_ratios(SHIFTED),
        lambda: with_ratios(SHIFTED.clip(0.5, 2)),
    ),
    "too large beside.*clip the ratios": (
        lambda: with_ratios(np.ones(120), 1e3),
        lambda: with_ratios(np.ones(120), 2),
    ),
    "from a fold.*prefit=True": (
        lambda: intervals(KernelRidge(kernel="precomputed"), data=KERNEL),
        lambda: trained(KernelRidge(kernel="precomputed"), KERNEL),
    ),
    "from a fold.*a setting for each row": (
        lambda: cross(GaussianProcessRegressor(alpha=np.ones(150)), cv=2),
        lambda: trained(GaussianProcessRegressor(alpha=np.ones(150))),
    ),
    "IndexError.*from a fold": (lambda: intervals(FIXED), lambda: trained(FIXED)),
    "infinite.*such as log1p": (
        lambda: intervals(transformed(np.log, np.exp), data=ZEROS),
        lambda: intervals(transformed(np.log1p, np.expm1), data=ZEROS),
    ),
    "for log y, use TransformedTargetRegressor": (
        lambda: intervals(Ridge().fit(X, np.log(POSITIVE.y)), "cqr", POSITIVE, prefit=True),
        lambda: trained(
            TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp), POSITIVE
        ),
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
    "Encode text.*or use ResidualEnsemble": (
        lambda: intervals(forest(), data=TEXT),
        lambda: intervals(make_pipeline(OrdinalEncoder(), forest()), data=TEXT),
        lambda: intervals(small(), data=TEXT),
    ),
    "choose another method than 'quantile'": (
        lambda: intervals(Ridge(), "quantile"),
        lambda: intervals(Ridge(), "cqr"),
    ),
    "prefit point model.*choose another method": (
        lambda: trained(Ridge(), method="quantile"),
        lambda: trained(Ridge(), method="uacqr-p"),
    ),
    r"Pass \[lower, upper, median\]": (
        lambda: three(0.95, 0.05, 0.5),
        lambda: three(0.05, 0.95, 0.5),
    ),
    "train it for 0.5": (
        lambda: trained(boosting(alpha=0.6)),
        lambda: trained(boosting(alpha=0.5)),
    ),
    "Set it to 0.5": (
        lambda: intervals(small(boosting(alpha=0.6))),
        lambda: intervals(small(boosting(alpha=0.5))),
    ),
    "only the mean.*pass its training rows": (
        lambda: trained(forest()),
        lambda: intervals(
            QuantileForestEnsemble.from_fitted(forest().fit(X, Y), X, Y), prefit=True
        ),
    ),
    "max_samples_leaf=None": (
        lambda: trained(RandomForestQuantileRegressor(5, min_samples_leaf=5, random_state=0)),
        lambda: trained(
            RandomForestQuantileRegressor(
                5, min_samples_leaf=5, max_samples_leaf=None, random_state=0
            )
        ),
    ),
    "Use resample=True": (
        lambda: intervals(
            BootstrapEnsemble(QuantileRegressor(alpha=0), n_members=2, resample=False), "cqr"
        ),
        lambda: intervals(BootstrapEnsemble(QuantileRegressor(alpha=0), n_members=2), "cqr"),
    ),
    "Set bootstrap=True": (
        lambda: cross(ExtraTreesRegressor(15)),
        lambda: cross(ExtraTreesRegressor(15, bootstrap=True, min_samples_leaf=3)),
    ),
    "no out-of-bag members. Use folds": (
        lambda: cross(BootstrapEnsemble(boosting(), n_members=2)),
        lambda: cross(BootstrapEnsemble(boosting(), n_members=2), cv=2),
    ),
    "must fit without y.*Use folds": (
        lambda: cross(make_pipeline(TargetEncoder(), forest()), rows=TEXT),
        lambda: cross(make_pipeline(TargetEncoder(), forest()), 2, TEXT),
    ),
    "every tree's bag.*Use folds": (
        lambda: cross(forest(n_estimators=3), sample_weight=HEAVY),
        lambda: cross(forest(n_estimators=3), 2, sample_weight=HEAVY),
    ),
    "its own bags.*Use folds": (
        lambda: cross(forest(max_samples=0.5), clusters=GROUPS),
        lambda: cross(forest(max_samples=0.5), 2, clusters=GROUPS),
    ),
    "exactly once.*use KFold": (lambda: cross(cv=ShuffleSplit(2)), lambda: cross(cv=KFold(2))),
    "ignores groups.*GroupKFold.*as clusters": (
        lambda: cross(cv=2, groups=GROUPS),
        lambda: cross(cv=GroupKFold(2), groups=GROUPS),
        lambda: cross(cv=2, clusters=GROUPS),
    ),
    "cannot keep groups together. Pass them as clusters": (
        lambda: cross(groups=GROUPS),
        lambda: cross(clusters=GROUPS),
    ),
    "fit ignores groups.*as clusters": (
        lambda: older(forest(), groups=GROUPS),
        lambda: older(forest(), clusters=GROUPS),
    ),
    "Pass clusters": (
        lambda: cross(rows=VISITS),
        lambda: cross(rows=VISITS, clusters=VISITS.clusters),
    ),
    "takes no init_score.*otherwise subtract": (
        lambda: older(search(), Y + OFFSET, init_score=OFFSET),
        lambda: older(search(), Y + OFFSET - OFFSET) + OFFSET[:, None, None],
    ),
    r"pass y.loc\[X.index\].*y.to_numpy": (
        lambda: in_another_order(lambda y, X: y),
        lambda: in_another_order(lambda y, X: y.loc[X.index]),
        lambda: in_another_order(lambda y, X: y.to_numpy()),
    ),
    "widen y_range": (
        lambda: intervals(forest(), y_range=(0, None)),
        lambda: intervals(forest(), y_range=(-20, None)),
    ),
    "must be fitted already: use prefit=True": (
        lambda: intervals([boosting()] * 3),
        lambda: three(0.05, 0.95, 0.5),
    ),
    "Call conformalize directly": (
        lambda: ConformalizedQuantileRegressor(Ridge().fit(X, Y), prefit=True).fit(X, Y),
        lambda: trained(Ridge()),
    ),
}


@pytest.mark.parametrize("remedy", ADVICE)
def test_the_remedy_works(remedy):
    provoke, *ways_to_follow = ADVICE[remedy]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UACQRWarning)
        with pytest.raises((ValueError, UACQRWarning), match=f"(?s){remedy}"):
            provoke()
        for follow in ways_to_follow:
            assert np.isfinite(follow()).all()
