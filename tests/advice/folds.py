"""Messages and remedies for folds, out-of-bag calibration, and dependent rows."""

from unittest.mock import patch

import numpy as np
from scipy import signal
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, TargetEncoder

from mapie_uacqr import BootstrapEnsemble, CrossConformalizedQuantileRegressor, ResidualEnsemble
from mapie_uacqr.conformal.cross import fitting
from tests.advice.calls import GROUPS, TEXT, X, Y, cross_intervals, trained
from tests.helpers import (
    DATA,
    boosting,
    calibrated,
    forest,
    generator,
    intervals,
    lightgbm,
    make_data,
    patients,
)
from tests.regressors.test_users_rows import resampling

ORDER = generator(0).permutation(300)
COPIES = [column[ORDER] for column in patients(100, 3, 0, jitter=0)]
KERNEL = DATA.map(lambda rows: rows @ X.T)
UNEVEN_WEIGHTS = np.where(X[:, 2] > 1.4, 300.0, 1.0)
FIXED_SPLIT_SEARCH = GridSearchCV(
    Ridge(), {"alpha": [1]}, cv=PredefinedSplit(np.repeat([-1, 0], [100, 50]))
)
OVERSAMPLED = DATA._replace(X=np.repeat(X, 2, axis=0), y=np.repeat(Y, 2))


def series(order=slice(None)):
    rows = make_data(300)
    return rows.X[order], (rows.X[:, 0] + signal.lfilter([1], [1, -0.9], rows.y))[order]


def fitted_twice(between):
    model = CrossConformalizedQuantileRegressor(forest(), cv=2).fit_conformalize(X, Y)
    return between(model).fit_conformalize(X, Y).predict_interval(X[:5])[1]


def with_predict_params(cv):
    ensemble = ResidualEnsemble(lightgbm(), n_folds=2, n_estimators=20)
    model = CrossConformalizedQuantileRegressor(ensemble, 0.9, "cqr", "base", cv, random_state=0)
    model.fit_conformalize(X, Y, predict_params={"num_iteration": 20})
    return model.predict_interval(X[:5])[1]


def on_many_rows(method):
    with patch.object(fitting, "_MAX_ROWS_FOR_PLUS", 100):
        return cross_intervals(method=method)


def lagged(X):
    return np.column_stack([X, np.roll(X[:, 0], 1)])


LAGS = DATA._replace(y=Y + np.roll(X[:, 0], 1), y_calib=DATA.y_calib + np.roll(DATA[2][:, 0], 1))


def totals_of_five(size):
    model = calibrated(forest()).conformalize(*DATA[2:4], clusters=np.arange(120) // size)
    return model.predict_totals(DATA.X_test, np.arange(60) // 5)


ADVICE = {
    "every row sets it. Use 'uacqr-p', or ConformalizedQuantileRegressor": (
        lambda: CrossConformalizedQuantileRegressor(forest(), 0.9, "auto").fit(X, Y),
        lambda: CrossConformalizedQuantileRegressor(forest(), 0.9, "uacqr-p").fit(X, Y).predict(X),
        lambda: intervals(forest(), "auto"),
    ),
    "needs held-out calibration rows.*Use the split regressor": (
        lambda: CrossConformalizedQuantileRegressor().predict_quantiles(X, [0.5]),
        lambda: calibrated(forest()).predict_quantiles(DATA.X_test, [0.5]),
    ),
    "size that calibration lacked.*Calibrate on clusters of that size": (
        lambda: totals_of_five(10),
        lambda: totals_of_five(5),
    ),
    "depends on other rows.*Compute such columns on the whole table": (
        lambda: intervals(make_pipeline(FunctionTransformer(lagged), Ridge()), data=LAGS),
        lambda: intervals(Ridge(), data=LAGS.map(lagged)),
    ),
    "must not drop or add training rows.*Use folds": (
        lambda: cross_intervals(resampling(forest())),
        lambda: cross_intervals(resampling(forest()), 2),
    ),
    "cannot follow them.*Resample the rows before fit": (
        lambda: cross_intervals(resampling(forest()), 2, sample_weight=1 + GROUPS),
        lambda: cross_intervals(forest(), 2, (X[::2], Y[::2]), sample_weight=1 + GROUPS[::2]),
    ),
    "third argument of MAPIE's fit.*sample_weight": (
        lambda: cross_intervals(cv=2, groups=np.linspace(1, 2, 150)),
        lambda: cross_intervals(cv=2, sample_weight=np.linspace(1, 2, 150)),
    ),
    "Pass a number of folds.*-1 for leave-one-out, a scikit-learn splitter, or 'oob'": (
        lambda: cross_intervals(cv=1),
        lambda: cross_intervals(cv=2),
        lambda: cross_intervals(forest(n_estimators=1), -1, make_data(12)),
        lambda: cross_intervals(cv=KFold(2)),
        lambda: cross_intervals(cv="oob"),
    ),
    "Choose 'plus', 'minmax' or 'base'.*goes in conformity_score": (
        lambda: cross_intervals(method="uacqr-p"),
        *(
            lambda m=m: cross_intervals(score="uacqr-p", method=m)
            for m in ("plus", "minmax", "base")
        ),
    ),
    r"Call reset\(\) first": (
        lambda: fitted_twice(lambda model: model),
        lambda: fitted_twice(lambda model: model.reset()),
    ),
    "method='base' gives nearly the same": (
        lambda: on_many_rows("plus"),
        lambda: on_many_rows("base"),
    ),
    "must hold rows out.*such as KFold": (
        lambda: cross_intervals(cv=PredefinedSplit(np.full(150, -1))),
        lambda: cross_intervals(cv=KFold(2)),
    ),
    "exactly once.*use KFold or GroupKFold": (
        lambda: cross_intervals(cv=ShuffleSplit(2)),
        lambda: cross_intervals(cv=KFold(2)),
        lambda: cross_intervals(cv=GroupKFold(2), groups=GROUPS),
    ),
    "from a fold.*a precomputed kernel.*prefit=True": (
        lambda: intervals(KernelRidge(kernel="precomputed"), data=KERNEL),
        lambda: trained(KernelRidge(kernel="precomputed"), KERNEL),
    ),
    "from a fold.*a setting for each row": (
        lambda: cross_intervals(GaussianProcessRegressor(alpha=np.ones(150)), cv=2),
        lambda: trained(GaussianProcessRegressor(alpha=np.ones(150))),
    ),
    "from a fold.*a fixed split": (
        lambda: intervals(FIXED_SPLIT_SEARCH),
        lambda: trained(FIXED_SPLIT_SEARCH),
    ),
    "Set bootstrap=True": (
        lambda: cross_intervals(ExtraTreesRegressor(15)),
        lambda: cross_intervals(ExtraTreesRegressor(15, bootstrap=True, min_samples_leaf=3)),
    ),
    "no out-of-bag members. Use folds": (
        lambda: cross_intervals(BootstrapEnsemble(boosting(), n_members=2)),
        lambda: cross_intervals(BootstrapEnsemble(boosting(), n_members=2), cv=2),
    ),
    "must fit without y.*Use folds": (
        lambda: cross_intervals(make_pipeline(TargetEncoder(), forest()), rows=TEXT),
        lambda: cross_intervals(make_pipeline(TargetEncoder(), forest()), 2, TEXT),
    ),
    "cannot take predict_params. Use folds": (
        lambda: with_predict_params("oob"),
        lambda: with_predict_params(2),
    ),
    "every tree's bag.*Use folds.*or more trees and more even weights": (
        lambda: cross_intervals(forest(n_estimators=3), sample_weight=UNEVEN_WEIGHTS),
        lambda: cross_intervals(forest(n_estimators=3), 2, sample_weight=UNEVEN_WEIGHTS),
        lambda: cross_intervals(forest(n_estimators=30), sample_weight=UNEVEN_WEIGHTS.clip(1, 2)),
    ),
    "its own bags.*Use folds.*without max_samples": (
        lambda: cross_intervals(forest(max_samples=0.5), clusters=GROUPS),
        lambda: cross_intervals(forest(max_samples=0.5), 2, clusters=GROUPS),
        lambda: cross_intervals(forest(), clusters=GROUPS),
    ),
    "ignores groups.*GroupKFold.*as clusters": (
        lambda: cross_intervals(cv=2, groups=GROUPS),
        lambda: cross_intervals(cv=GroupKFold(2), groups=GROUPS),
        lambda: cross_intervals(cv=2, clusters=GROUPS),
    ),
    "cannot keep groups together. Pass them as clusters": (
        lambda: cross_intervals(groups=GROUPS),
        lambda: cross_intervals(clusters=GROUPS),
    ),
    "too narrow for new clusters. Pass a number of folds": (
        lambda: cross_intervals(cv=KFold(2, shuffle=True, random_state=0), clusters=GROUPS),
        lambda: cross_intervals(cv=2, clusters=GROUPS),
    ),
    "Pass more clusters, or smaller ones": (
        lambda: cross_intervals(cv=3, clusters=GROUPS // 15),
        lambda: cross_intervals(cv=3, clusters=GROUPS),
    ),
    "near copies.*Pass clusters.*Oversample only the training rows": (
        lambda: cross_intervals(rows=COPIES),
        lambda: cross_intervals(rows=COPIES, clusters=COPIES[2]),
        lambda: intervals(forest(), data=OVERSAMPLED),
    ),
    "neighbouring rows.*Pass clusters.*shuffle the table first": (
        lambda: cross_intervals(rows=series()),
        lambda: cross_intervals(rows=series(), clusters=np.arange(300) // 20),
        lambda: cross_intervals(rows=series(ORDER)),
    ),
}
