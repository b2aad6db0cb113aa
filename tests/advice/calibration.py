"""Messages and remedies for settings, the order of calls, and the calibration rows."""

import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.model_selection import GroupShuffleSplit, cross_val_predict, cross_val_score

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ResidualEnsemble,
    UACQRSScore,
)
from tests.advice.calls import GROUPS, X, Y, mapie_quantile_intervals, small_ensemble
from tests.helpers import DATA, boosting, calibrated, forest, intervals, make_data, patients

CALIBRATION = DATA[2:4]
FEW = make_data(n_calib=5)
EXTREME_RATIOS, UNIT_RATIOS = np.exp(4 * DATA.X_calib[:, 2]), np.ones(120)
HALVES, PAIRS = np.arange(120) % 2, np.arange(120) // 2
VISITS = patients(90, 3, 0, jitter=1)
FAR_OUT = DATA._replace(X_test=np.array([[0, -30.0, 0]]))
CONSTANT_LEFT = DATA._replace(y=Y * (X[:, 0] > 0))


def by_groups(label):
    model = calibrated(forest()).conformalize(*CALIBRATION, groups=label(DATA.X_calib[:, 0]))
    return model.predict_interval(DATA.X_test, groups=label(DATA.X_test[:, 0]))[1]


def switch_to_quantile(then):
    model = then(calibrated(boosting()).set_params(method="quantile"))
    return model.conformalize(*CALIBRATION).predict_interval(DATA.X_test)[1]


def change_settings(first, steps, **settings):
    model = calibrated(first, "cqr").set_params(**settings)
    if "fit" in steps:
        model.fit(X, Y)
    if "conformalize" in steps:
        model.conformalize(*CALIBRATION)
    return model.predict_interval(DATA.X_test)[1]


def call_in_order(*steps):
    model = ConformalizedQuantileRegressor(forest())
    for step in steps:
        getattr(model, step)(*(DATA[:2] if step == "fit" else CALIBRATION))
    return model.predict_interval(X)[1]


def recalibrated(level=0.9, rows=CALIBRATION, **options):
    model = ConformalizedQuantileRegressor(forest(), level, method="cqr").fit(X, Y)
    return model.conformalize(*rows, **options)


def one_row(model, **options):
    return model.predict_interval(DATA.X_test[:1], **options)[1]


def shortest(estimator, method="uacqr-p", **settings):
    return one_row(calibrated(estimator, method, **settings), minimize_interval_width=True)


def shortest_over_folds(score, **options):
    model = CrossConformalizedQuantileRegressor(forest(), conformity_score=score, cv=2)
    return one_row(model.fit_conformalize(X, Y), minimize_interval_width=True, **options)


def updated(model, **options):
    return one_row(model.update(*DATA[4:], **options))


def with_ratios(ratios, new=1.0, **settings):
    return one_row(recalibrated(likelihood_ratio=ratios, **settings), likelihood_ratio=[new])


def with_similar_rows(ratio):
    rows = make_data(n_calib=240)[2:4]
    return with_ratios(np.repeat([1, ratio], 120), ratio, rows=rows)


def by_cluster(train, calibration, clusters=VISITS.clusters, calibrate_with_clusters=True):
    model = ConformalizedQuantileRegressor(forest(), method="cqr")
    model.fit(VISITS.X[train], VISITS.y[train], clusters=clusters[train])
    cluster_ids = clusters[calibration] if calibrate_with_clusters else None
    model.conformalize(VISITS.X[calibration], VISITS.y[calibration], clusters=cluster_ids)
    return model.predict_interval(VISITS.X)[1]


def totals(model):
    return model.predict_totals(DATA.X_test, clusters=np.arange(60) // 2)


def cross_regressor():
    return CrossConformalizedQuantileRegressor(forest(), cv=2).fit_conformalize(X, Y)


WHOLE_CLUSTERS = next(GroupShuffleSplit(1, test_size=0.5, random_state=0).split(*VISITS))
BOTH = ["fit", "conformalize"]


def updated_totals(parts=(slice(None),), issued_for=0, declares=False):
    """Update with clusters of four rows, after a calibration on clusters of unequal sizes."""
    model = recalibrated(clusters=np.sqrt(8 * np.arange(120)).astype(int))
    rows, clusters = (DATA.X_test, DATA.y_test), np.arange(60) // 4
    issued = model.predict_totals(DATA.X_test, clusters + issued_for)
    for count, part in enumerate(parts, 1):
        declared = {"complete": count == len(parts)} if declares else {}
        own = (each[part] for each in rows)
        model.update(*own, clusters=clusters[part], given_totals=issued, **declared)
    return model.predict_totals(DATA.X_test, clusters)


IN_TWO_PARTS = slice(0, None, 2), slice(1, None, 2)

ADVICE = {
    "given_totals lacks some of these clusters": (
        lambda: updated_totals(issued_for=1),
        updated_totals,
    ),
    "same cluster in several calls": (
        lambda: updated_totals(IN_TWO_PARTS),
        updated_totals,
        lambda: updated_totals(IN_TWO_PARTS, declares=True),
    ),
    "Pass a few labels, such as the bins of pandas.cut": (
        lambda: by_groups(lambda x: x),
        lambda: by_groups(lambda x: pd.cut(x, [-2, 0, 2])),
    ),
    "will not give MAPIE's numbers. Call fit again": (
        lambda: switch_to_quantile(lambda model: model),
        lambda: switch_to_quantile(lambda model: model.fit(*DATA[:2])),
    ),
    "changed after the model was fitted or calibrated.*Call .* again": (
        lambda: change_settings(forest(), [], method="uacqr-p"),
        lambda: change_settings(forest(), ["conformalize"], method="uacqr-p"),
    ),
    "estimator changed.*Call fit and conformalize": (
        lambda: change_settings(forest(), ["conformalize"], estimator=small_ensemble(Ridge())),
        lambda: change_settings(forest(), BOTH, estimator=small_ensemble(Ridge())),
    ),
    "confidence_level changed.*Call fit and conformalize": (
        lambda: change_settings(boosting(), [], confidence_level=0.8),
        lambda: change_settings(boosting(), BOTH, confidence_level=0.8),
    ),
    "Fit again after changing the method.*trained model as prefit": (
        lambda: change_settings(boosting(), ["conformalize"], method="uacqr-p"),
        lambda: change_settings(boosting(), BOTH, method="uacqr-p"),
        lambda: intervals(calibrated(boosting(), "cqr").estimators_, prefit=True),
    ),
    "call fit before": (lambda: call_in_order("conformalize"), lambda: call_in_order(*BOTH)),
    "call .* before calling": (lambda: call_in_order("fit"), lambda: call_in_order(*BOTH)),
    "Choose one of .*or pass a score": (
        lambda: intervals(forest(), "uacqr"),
        lambda: intervals(forest(), "uacqr-s"),
        lambda: intervals(forest(), UACQRSScore(spread="iqr")),
    ),
    r"Invalid .*Choose one of [^.]*\.$": (
        lambda: intervals(forest(), UACQRSScore(spread="range")),
        lambda: intervals(forest(), UACQRSScore(spread="std")),
    ),
    "Pass a number between 0 and 1": (
        lambda: intervals(forest(), confidence_level=90),
        lambda: intervals(forest(), confidence_level=0.9),
        lambda: intervals(forest(), confidence_level=[0.8, 0.9]),
    ),
    "Pass at least one number": (
        lambda: intervals(forest(), confidence_level=[]),
        lambda: intervals(forest(), confidence_level=[0.9]),
    ),
    "Pass None, a number of workers, or -1": (
        lambda: intervals(forest(), n_jobs=0),
        *(lambda n=n: intervals(forest(), n_jobs=n) for n in (None, 2, -1)),
    ),
    "Invalid y_range.*Pass 'auto'": (
        lambda: intervals(forest(), y_range=0),
        lambda: intervals(forest(), y_range="auto"),
        lambda: intervals(forest(), y_range=(-20, None)),
    ),
    "Correct them, or widen y_range": (
        lambda: intervals(forest(), y_range=(0, None)),
        lambda: intervals(forest(), data=DATA.map(target=np.abs), y_range=(0, None)),
        lambda: intervals(forest(), y_range=(-20, None)),
    ),
    "does nothing in conformalized.*Leave it out": (
        lambda: MapieQuantileRegressor(forest()).fit(X, Y).predict(X, ensemble=True),
        lambda: mapie_quantile_intervals(forest()),
    ),
    "does nothing with the method 'quantile'.*Use 'uacqr-p'": (
        lambda: shortest(forest(), "quantile"),
        lambda: shortest(forest()),
    ),
    "keep equal tails. Use 'uacqr-p' with a forest, a booster, a trained model or": (
        lambda: shortest(boosting(), "cqr"),
        lambda: shortest(forest()),
        lambda: shortest(boosting()),
        lambda: shortest(Ridge().fit(X, Y), prefit=True),
        lambda: shortest(ResidualEnsemble(n_folds=2, n_estimators=10)),
    ),
    "Leave symmetric_correction, or symmetry, at its default": (
        lambda: one_row(recalibrated(), minimize_interval_width=True, symmetric_correction=False),
        lambda: one_row(recalibrated(), minimize_interval_width=True),
    ),
    "Pass symmetric_correction=False, or use the score 'uacqr-p'": (
        lambda: shortest_over_folds("quantile"),
        lambda: shortest_over_folds("quantile", symmetric_correction=False),
        lambda: shortest_over_folds("uacqr-p"),
    ),
    "Pass both X_calib and y_calib, or neither": (
        lambda: mapie_quantile_intervals(forest(), X_calib=DATA.X_calib),
        lambda: mapie_quantile_intervals(forest(), X_calib=DATA.X_calib, y_calib=DATA.y_calib),
        lambda: mapie_quantile_intervals(forest()),
    ),
    "Add calibration .*or lower the level": (
        lambda: intervals(forest(), data=FEW),
        lambda: intervals(forest(), data=make_data(n_calib=9)),
        lambda: intervals(forest(), data=FEW, confidence_level=0.8),
    ),
    "Add calibration .*or ask for a milder quantile": (
        lambda: calibrated(forest(), data=FEW).predict_quantiles(X, 0.9),
        lambda: calibrated(forest(), data=make_data(n_calib=9)).predict_quantiles(X, 0.9),
        lambda: calibrated(forest(), data=FEW).predict_quantiles(X, 0.8),
    ),
    "Calibrate on rows that fit has not seen": (
        lambda: one_row(recalibrated(rows=(X, Y))),
        lambda: one_row(recalibrated()),
    ),
    "Use the method 'cqr', or fit again on rows like these": (
        lambda: intervals(forest(), "uacqr-s", CONSTANT_LEFT),
        lambda: intervals(forest(), "cqr", CONSTANT_LEFT),
        lambda: intervals(forest(), "uacqr-s"),
    ),
    r"quantiles cannot cross, such as ResidualEnsemble\(\)": (
        lambda: intervals(QuantileRegressor(alpha=0), "quantile", FAR_OUT),
        lambda: intervals(ResidualEnsemble(n_folds=2, n_estimators=15), "uacqr-p", FAR_OUT),
    ),
    "groups has missing labels.*label of their own": (
        lambda: recalibrated(groups=np.where(HALVES, "a", None)),
        lambda: one_row(recalibrated(groups=np.where(HALVES, "a", "unknown")), groups=["a"]),
    ),
    "pass groups= here too": (
        lambda: one_row(recalibrated(groups=HALVES)),
        lambda: one_row(recalibrated(groups=HALVES), groups=[1]),
    ),
    "pass groups= to conformalize": (
        lambda: one_row(recalibrated(), groups=[1]),
        lambda: one_row(recalibrated(groups=HALVES), groups=[1]),
    ),
    "Or pool small groups under one label": (
        lambda: one_row(recalibrated(groups=np.arange(120).clip(0, 3)), groups=[2]),
        lambda: one_row(recalibrated(groups=np.arange(120) // 60), groups=[0]),
    ),
    "There, use CrossConformalizedQuantileRegressor": (
        lambda: cross_val_score(
            ConformalizedQuantileRegressor(forest()), X, Y, cv=2, error_score="raise"
        ),
        lambda: cross_val_score(CrossConformalizedQuantileRegressor(forest(), cv=2), X, Y, cv=2),
        lambda: cross_val_predict(CrossConformalizedQuantileRegressor(forest(), cv=2), X, Y, cv=2),
    ),
    "Add calibration rows for it, or pool small and unseen groups": (
        lambda: one_row(recalibrated(groups=HALVES), groups=[2]),
        lambda: one_row(recalibrated(groups=np.arange(120) % 3), groups=[2]),
        lambda: one_row(recalibrated(groups=np.where(HALVES, "other", "main")), groups=["other"]),
    ),
    "fit ignores groups.*as clusters.*pass groups to conformalize": (
        lambda: mapie_quantile_intervals(forest(), groups=GROUPS),
        lambda: mapie_quantile_intervals(forest(), clusters=GROUPS),
        lambda: (
            MapieQuantileRegressor(forest(), "cqr")
            .fit(X, Y)
            .conformalize(*CALIBRATION, groups=HALVES)
            .predict(X[:1], groups=[1])[1]
        ),
    ),
    "needs ConformalizedQuantileRegressor": (
        lambda: cross_regressor().decompose_width(X[:1], groups=[1]),
        lambda: recalibrated(groups=HALVES).decompose_width(X[:1], groups=[1]),
    ),
    "Add rows like the new population, or clip the ratios": (
        lambda: with_ratios(EXTREME_RATIOS),
        lambda: with_similar_rows(EXTREME_RATIOS.max()),
        lambda: with_ratios(EXTREME_RATIOS.clip(0.5, 2)),
    ),
    "Add calibration rows like it, clip the ratios, or ask for a lower level": (
        lambda: with_ratios(UNIT_RATIOS, 20),
        lambda: with_similar_rows(20),
        lambda: with_ratios(UNIT_RATIOS, 2),
        lambda: with_ratios(UNIT_RATIOS, 20, level=0.8),
    ),
    "pass the new rows' too": (
        lambda: one_row(recalibrated(likelihood_ratio=UNIT_RATIOS)),
        lambda: with_ratios(UNIT_RATIOS),
    ),
    "pass one there too": (
        lambda: one_row(recalibrated(), likelihood_ratio=[1]),
        lambda: with_ratios(UNIT_RATIOS),
    ),
    "Call conformalize without them": (
        lambda: updated(recalibrated(likelihood_ratio=UNIT_RATIOS)),
        lambda: updated(recalibrated(likelihood_ratio=UNIT_RATIOS).conformalize(*CALIBRATION)),
    ),
    "gamma must be a number from 0 to 1, such as 0.005": (
        lambda: updated(recalibrated(), gamma=5),
        lambda: updated(recalibrated(), gamma=0.005),
    ),
    "calibrated with clusters: pass clusters= here too": (
        lambda: updated(recalibrated(clusters=PAIRS)),
        lambda: updated(recalibrated(clusters=PAIRS), clusters=PAIRS[:60]),
    ),
    "Pass these rows' intervals, of shape .*, or their rows of predict_frame": (
        lambda: updated(recalibrated(), given=DATA.y_test),
        lambda: updated(model := recalibrated(), given=model.predict_interval(DATA.X_test)[1]),
        lambda: updated(model := recalibrated(), given=model.predict_frame(DATA.X_test)),
    ),
    "Check those rows for mistakes. If y has changed, fit and calibrate again": (
        lambda: recalibrated().update(DATA.X_test, DATA.y_test + 20),
        lambda: updated(recalibrated()),
        lambda: one_row(
            calibrated(forest(), data=DATA.map(target=lambda y: y + 20)).update(
                DATA.X_test, DATA.y_test + 20
            )
        ),
    ),
    "Pass one of them": (
        lambda: recalibrated(clusters=PAIRS, likelihood_ratio=UNIT_RATIOS),
        lambda: one_row(recalibrated(clusters=PAIRS)),
        lambda: with_ratios(UNIT_RATIOS),
    ),
    "clusters must hold one label for each row": (
        lambda: recalibrated(clusters="patient"),
        lambda: one_row(recalibrated(clusters=PAIRS)),
    ),
    "clusters has missing labels.*label of its own": (
        lambda: recalibrated(clusters=np.where(PAIRS < 50, PAIRS, np.nan)),
        lambda: one_row(recalibrated(clusters=np.where(PAIRS < 50, PAIRS, np.arange(120)))),
    ),
    "Split by cluster.*different labels": (
        lambda: by_cluster(slice(0, None, 2), slice(1, None, 2)),
        lambda: by_cluster(*WHOLE_CLUSTERS),
    ),
    "Call conformalize with these rows and their clusters": (
        lambda: by_cluster(*WHOLE_CLUSTERS, calibrate_with_clusters=False),
        lambda: by_cluster(*WHOLE_CLUSTERS),
    ),
    "Give all rows of a cluster the same value, or leave stratify out": (
        lambda: mapie_quantile_intervals(forest(), clusters=GROUPS, stratify=np.arange(150) % 2),
        lambda: mapie_quantile_intervals(forest(), clusters=GROUPS, stratify=GROUPS % 2),
        lambda: mapie_quantile_intervals(forest(), clusters=GROUPS),
    ),
    "Totals need clusters": (
        lambda: totals(recalibrated()),
        lambda: totals(recalibrated(clusters=PAIRS)),
    ),
}
