"""Quantile models are recognized under any alias, in Pipelines, searches and target transforms."""

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, QuantileTransformer, StandardScaler
from xgboost import XGBRegressor

from mapie_uacqr import CrossConformalizedQuantileRegressor
from tests.helpers import (
    DATA,
    ENSEMBLES,
    boosting,
    calibrated,
    catboost,
    covers,
    forest,
    intervals,
    lightgbm,
    make_data,
    widths,
)

pytestmark = pytest.mark.usefixtures("small_defaults")

LARGE = make_data(800, 200, 1000)
POSITIVE = LARGE.map(target=lambda y: np.exp(y / 2))
FAST = {"n_estimators": 20, "learning_rate": 0.3, "num_leaves": 4, "alpha": 0.9}


def logged(model):
    return TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)


SPELLINGS = {
    **{
        name: LGBMRegressor(**FAST, **{name: "quantile"})
        for name in ("objective_type", "app", "application", "loss")
    },
    "upper case": LGBMRegressor(**FAST, objective="Quantile"),
    "options": catboost(
        loss_function="Quantile:delta=1e-6;alpha=0.9", eval_metric="Quantile:alpha=0.9"
    ),
    "several in catboost": catboost(loss_function="MultiQuantile:alpha=0.1,0.9"),
    "several in xgboost": XGBRegressor(
        objective="reg:quantileerror", quantile_alpha=[0.8, 0.9], n_estimators=20, max_depth=2
    ),
    "search": GridSearchCV(
        make_pipeline(StandardScaler(), boosting()),
        {"gradientboostingregressor__alpha": [0.9]},
        cv=2,
    ),
    "loss in the grid": GridSearchCV(lightgbm(), {"objective": ["quantile"]}, cv=2),
    "nested": make_pipeline(
        StandardScaler(), GridSearchCV(logged(boosting()), {"regressor__max_depth": [2]}, cv=2)
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("method", ["quantile", "uacqr-p"])
def test_an_aliased_or_wrapped_quantile_model_is_set_to_each_quantile(name, method):
    data = POSITIVE if name == "nested" else LARGE
    model = calibrated(SPELLINGS[name], method, data)
    below = [np.mean(data.y_test < each.predict(data.X_test)) for each in model.estimators_]
    np.testing.assert_allclose(below, [0.05, 0.95, 0.5], atol=0.1)


@pytest.mark.parametrize(
    "inner", [Ridge(), forest(), boosting(), ENSEMBLES["linear"]()], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("method", ["cqr", "uacqr-p"])
def test_a_target_transform_equals_fitting_on_transformed_y_and_mapping_back(inner, method):
    plain = calibrated(inner, method, POSITIVE.map(target=np.log))
    model = calibrated(logged(inner), method, POSITIVE)
    for call in (
        lambda m: m.predict_interval(DATA.X_test)[1],
        lambda m: m.predict(DATA.X_test),
        lambda m: m.predict_quantiles(DATA.X_test, [0.2, 0.9]),
    ):
        np.testing.assert_allclose(call(model), np.exp(call(plain)), rtol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"func": np.sqrt, "inverse_func": np.square},
        {"func": np.reciprocal, "inverse_func": np.reciprocal},
        {"transformer": PowerTransformer("box-cox")},
        {"transformer": QuantileTransformer(n_quantiles=50)},
    ],
    ids=["root", "decreasing", "refuses negatives", "levels off"],
)
def test_a_target_is_covered_exactly_when_its_score_is_within_the_threshold(settings):
    data = POSITIVE.map(target=np.ceil)
    model = calibrated(TransformedTargetRegressor(forest(), **settings), "cqr", data)
    y_pis, scores = model.predict_interval(data.X_calib)[1], model.conformity_scores_[2]
    np.testing.assert_array_equal(covers(y_pis, data.y_calib), scores <= np.sort(scores)[180])
    assert np.isfinite(y_pis).all()


@pytest.mark.slow
def test_a_log_target_has_positive_bounds_when_trained_or_cross_validated():
    trained = logged(Ridge()).fit(*POSITIVE[:2])
    model = calibrated(trained, data=POSITIVE, prefit=True)
    np.testing.assert_array_equal(model.predict(DATA.X_test), trained.predict(DATA.X_test))
    cross = [
        CrossConformalizedQuantileRegressor(
            logged(forest()), 0.9, "cqr", cv=cv, random_state=0
        ).fit(*POSITIVE[:2])
        for cv in (2, "oob")
    ]
    for each in (model, *cross):
        y_pis = each.predict_interval(POSITIVE.X_test[:150])[1]
        assert y_pis.min() > 0
        assert covers(y_pis, POSITIVE.y_test[:150]).mean() > 0.8
        assert widths(np.log(y_pis)).mean() < 3  # The noise alone needs a width of 2.
        assert np.corrcoef(np.log(widths(y_pis)), POSITIVE.X_test[:150, 0])[0, 1] > 0.7


def test_a_target_outside_the_transforms_domain_is_refused():
    with pytest.raises(ValueError, match="transform of the target"):
        intervals(logged(Ridge()))


def test_a_transform_that_levels_off_gives_moderate_bounds():
    model = calibrated(
        TransformedTargetRegressor(Ridge(), transformer=PowerTransformer()), data=POSITIVE
    )
    assert model.predict_interval(POSITIVE.X_test)[1].max() < 5 * POSITIVE.y.max()
    assert model.ensemble_.blend_.shape == (5, 2)
