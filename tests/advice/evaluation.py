"""Messages and remedies for comparisons, audits and plots."""

import mapie.regression
import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    MultiOutputConformalRegressor,
    audit_coverage,
    compare_methods,
    interval_report,
    plot_bands,
    plot_coverage,
    plot_rolling,
)
from mapie_uacqr.utils.compat import MAPIE_0
from tests.advice.calls import X, Y
from tests.helpers import DATA, boosting, calibrated, forest

THIRDS = np.split(np.arange(150), 3)
TABLE = pd.DataFrame({"x": X[:, 0], "sign": np.where(X[:, 1] > 0, "up", "down")})
ONE_LEVEL = np.column_stack([Y - 1, Y + 1])
TWO_LEVELS = np.stack([ONE_LEVEL, ONE_LEVEL], axis=2)


def compared(methods=("cqr",), n_rows=150, n_repeats=1, **settings):
    rows = X[:n_rows], Y[:n_rows]
    result = compare_methods(
        *rows, forest(), methods, n_repeats=n_repeats, random_state=0, verbose=0, **settings
    )
    return result.runs["interval_score"]


def regressor(prefit):
    three = [boosting(alpha=q).fit(*DATA[2:4]) for q in (0.05, 0.95, 0.5)] if prefit else forest()
    return [ConformalizedQuantileRegressor(three, prefit=prefit)]


def without_parameters(level):
    """Return a list of one regressor of MAPIE 1.x, which has no `get_params`."""
    return [mapie.regression.SplitConformalRegressor(Ridge(), level, prefit=False)]


def mean_width(y, y_pis):
    return np.ptp(y_pis, axis=1).mean()


def y_limits(axes):
    return np.ravel(axes)[0].get_ylim()


def audited(y_pis=ONE_LEVEL, rows=slice(None), **options):
    return audit_coverage(y_pis[rows], X[rows], Y[rows], **options)["coverage"]


def audited_models(models, X_test=DATA.X_test, y_test=DATA.y_test, **options):
    return audit_coverage(models, X_test, y_test, **options)["coverage"]


def at_levels(*levels):
    return {k: calibrated(forest(), confidence_level=level) for k, level in enumerate(levels)}


def with_two_targets():
    train, calibration = (np.column_stack([y, -y]) for y in (DATA.y, DATA.y_calib))
    model = MultiOutputConformalRegressor(forest(), method="cqr").fit(DATA.X, train)
    return model.conformalize(DATA.X_calib, calibration)


def first_rule():
    return audit_coverage(ONE_LEVEL, TABLE, Y + 9 * (TABLE["sign"] == "up"))["rule"][0]


ADVICE = {
    "were training rows of .*Use rows that neither": (
        lambda: audited_models(calibrated(forest()), DATA.X, DATA.y),
        lambda: audited_models(calibrated(forest())),
    ),
    "is judged at the first model's level": (
        lambda: audited_models(at_levels(0.8, 0.9)),
        lambda: audited_models(at_levels(0.8, 0.8)),
        lambda: audited_models(at_levels(0.8, 0.9), confidence_level=0.8),
    ),
    "Pass one of them as confidence_level": (
        lambda: audited_models(at_levels([0.5, 0.8]), confidence_level=0.9),
        lambda: audited_models(at_levels([0.5, 0.8]), confidence_level=0.8),
    ),
    "Pass at least one model": (
        lambda: audited_models({1: ONE_LEVEL, "1": ONE_LEVEL}, X, Y),
        lambda: audited_models({1: ONE_LEVEL, "2": ONE_LEVEL}, X, Y),
    ),
    "pass the second of its two results": (
        lambda: audited_models((Y, TWO_LEVELS[..., :1]), X, Y),
        lambda: audited_models(TWO_LEVELS[..., :1], X, Y),
    ),
    "X lacks the column": (lambda: first_rule()(TABLE[["x"]]), lambda: first_rule()(TABLE)),
    "Pass a dict from each name to one boolean": (
        lambda: audited(segments=[Y > 0]),
        lambda: audited(segments={"right": X[:, 0] > 0}),
    ),
    "take one target at a time": (
        lambda: audited_models(with_two_targets()),
        lambda: audited_models(with_two_targets().predict_interval(DATA.X_test)[1][:, 0]),
    ),
    "Give your segment another name": (
        lambda: interval_report(ONE_LEVEL, X, Y, segments={"all rows": X[:, 0] > 0}),
        lambda: interval_report(ONE_LEVEL, X, Y, segments={"right": X[:, 0] > 0}).summary["value"],
    ),
    "Pass one confidence_level. For several": (
        lambda: audited(confidence_level=[0.8, 0.9]),
        lambda: [audited(confidence_level=level) for level in (0.8, 0.9)],
    ),
    "The intervals of .* contain NaN. Drop those rows": (
        lambda: audited(np.vstack([[np.nan, 1], ONE_LEVEL[1:]])),
        lambda: audited(np.vstack([[np.nan, 1], ONE_LEVEL[1:]]), slice(1, None)),
    ),
    "Name at least one": (lambda: compared([]), lambda: compared(["cqr", "uacqr-p"])),
    "Call it once for each": (
        lambda: compared(confidence_level=[0.8, 0.9]),
        lambda: [compared(confidence_level=level) for level in (0.8, 0.9)],
    ),
    "split must be three positive fractions": (
        lambda: compared(split=(0.5, 0.5, 0.5)),
        lambda: compared(split=(0.5, 0.3, 0.2)),
    ),
    "split must be three fractions, or the positions": (
        lambda: compared(split=THIRDS[:2]),
        lambda: compared(split=THIRDS),
    ),
    "Build it with prefit=False, or pass your own split": (
        lambda: compared(regressor(prefit=True)),
        lambda: compared(regressor(prefit=False)),
        lambda: compared(regressor(prefit=True), split=THIRDS),
    ),
    "Leave n_repeats out": (
        lambda: compared(n_repeats=3, split=[THIRDS, THIRDS[::-1]]),
        lambda: compared(n_repeats=None, split=[THIRDS, THIRDS[::-1]]),
    ),
    "Give each row to one part at most": (
        lambda: compared(split=[THIRDS[0], *THIRDS[:2]]),
        lambda: compared(split=THIRDS),
    ),
    "too few to split into.*Pass more": (lambda: compared(n_rows=2), compared),
    "Pass a function, under a name that the table does not have": (
        lambda: compared(metrics={"width": mean_width}),
        lambda: compared(metrics={"my width": mean_width}),
    ),
    "Pass a position or one of": (
        lambda: plot_bands(ONE_LEVEL, TABLE, feature="z"),
        lambda: y_limits(plot_bands(ONE_LEVEL, TABLE, feature=0)),
        lambda: y_limits(plot_bands(ONE_LEVEL, TABLE, feature="x")),
    ),
    "For categories, use plot_coverage": (
        lambda: plot_bands(ONE_LEVEL, TABLE, feature="sign"),
        lambda: y_limits(plot_coverage(ONE_LEVEL, TABLE, Y, groups=TABLE["sign"])),
    ),
    "for one target and one level at a time": (
        lambda: plot_bands(TWO_LEVELS, X),
        lambda: y_limits(plot_bands(TWO_LEVELS[:, :, 1], X)),
    ),
    "n_bins does nothing with y.*Leave one out": (
        lambda: plot_bands(ONE_LEVEL, X, Y, n_bins=5),
        lambda: y_limits(plot_bands(ONE_LEVEL, X, Y)),
        lambda: y_limits(plot_bands(ONE_LEVEL, X, n_bins=5)),
    ),
    "Pass the intervals as they were given": (
        lambda: plot_rolling(calibrated(forest()), Y),
        lambda: y_limits(plot_rolling(ONE_LEVEL, Y)),
    ),
    "Pass a smaller one": (
        lambda: plot_rolling(ONE_LEVEL, Y, window=151),
        lambda: y_limits(plot_rolling(ONE_LEVEL, Y, window=150)),
    ),
}

if not MAPIE_0:
    ADVICE["Build it with confidence_level="] = (
        lambda: compared(without_parameters(0.8)),
        lambda: compared(without_parameters(0.9)),
    )
