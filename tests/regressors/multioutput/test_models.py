"""How the multi-output regressor derives each target's model from the user's model."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.base import is_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PowerTransformer, StandardScaler
from xgboost import XGBRegressor

from mapie_uacqr import MultiOutputConformalRegressor, UACQRWarning
from mapie_uacqr.utils.compat import input_support, needs_several_targets
from tests.helpers import forest, generator, lightgbm
from tests.regressors.multioutput.test_regressor import NEW, STEPS, band, several

pytestmark = pytest.mark.usefixtures("small_defaults")

NAMED = STEPS.map(
    lambda X: pd.DataFrame(X, columns=["a", "b"]), lambda Y: pd.DataFrame(Y, columns=list("xyz"))
)
POSITIVE = STEPS.map(target=lambda Y: np.exp(Y / 2))


@pytest.mark.parametrize(
    "model",
    [
        MultiOutputRegressor(lightgbm()),
        make_pipeline(FunctionTransformer(), MultiOutputRegressor(lightgbm())),
        XGBRegressor(n_estimators=5, n_jobs=1),
        Ridge(),
    ],
)
def test_reordered_columns_are_refused(model):
    reordered = NAMED._replace(X_calib=NAMED.X_calib[["b", "a"]])
    with pytest.raises(ValueError, match="same order"):
        several(model.fit(*NAMED[:2]), data=reordered, prefit=True)


@pytest.mark.parametrize("transformer", [FunctionTransformer(np.log, np.exp), PowerTransformer()])
@pytest.mark.slow
def test_one_transform_of_all_targets_matches_a_transform_per_target(transformer):
    def trained(y):
        return TransformedTargetRegressor(Ridge(), transformer=transformer).fit(STEPS.X, y)

    one, each = trained(POSITIVE.y), [trained(y) for y in POSITIVE.y.T]
    found, expected = (band(several(m, data=POSITIVE, prefit=True)) for m in (one, each))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_transform_that_mixes_the_targets_is_left_out():
    mixed = TransformedTargetRegressor(Ridge(), transformer=PCA()).fit(*STEPS[:2])
    found, expected = (band(several(m, prefit=True)) for m in (mixed, Ridge().fit(*STEPS[:2])))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_trained_model_sees_each_row_once_however_many_targets_it_has():
    class Counted(Ridge):
        n_rows = 0

        def predict(self, X):
            self.n_rows += len(X)
            # Forecasting networks often return the shape (n_rows, n_steps, 1).
            return super().predict(X)[..., None]

    wide = STEPS.map(target=lambda Y: np.tile(Y, 4))
    counted, X, Y = Counted().fit(*wide[:2]), wide.X_test[:50], wide.y_test[:50]
    model = several(counted, data=wide, prefit=True)
    assert counted.n_rows < 1.3 * len(wide.y_calib)
    for call in (model.predict, model.predict_interval, lambda X: band(model, X)):
        counted.n_rows = 0
        call(X)
        assert counted.n_rows == 50
    for call in (model.score, model.update):
        counted.n_rows = 0
        call(X, Y)
        assert counted.n_rows == 50


def test_a_trained_model_whose_predictions_depend_on_other_rows_warns():
    lagged = FunctionTransformer(lambda X: np.hstack([X, np.roll(X, 1, axis=0)]))
    data = STEPS._replace(y=STEPS.y + 3 * np.roll(STEPS.X[:, :1], 1))
    data = data._replace(y_calib=STEPS.y_calib + 3 * np.roll(STEPS.X_calib[:, :1], 1))
    with pytest.warns(UACQRWarning, match="depends on other rows"):
        several(make_pipeline(lagged, Ridge()).fit(*data[:2]), data=data, prefit=True)


@pytest.mark.slow
def test_the_quantile_loss_and_the_offset_of_trained_boosters_are_recognized():
    upper = MultiOutputRegressor(lightgbm(objective="quantile")).fit(*STEPS[:2])
    with pytest.warns(UACQRWarning) as caught:
        several(upper, prefit=True)
    assert "quantile 0.9" in str(caught[0].message)
    trained = MultiOutputRegressor(lightgbm()).fit(*STEPS[:2], init_score=np.zeros(200))
    model = MultiOutputConformalRegressor(trained, prefit=True, method="cqr")
    model.conformalize(*STEPS[2:4], {"init_score": np.zeros(400)})
    offsets = generator(0).normal(size=(20, 3))
    found = model.predict(NEW, predict_params={"init_score": offsets})
    np.testing.assert_allclose(found, trained.predict(NEW) + offsets)


@pytest.mark.slow
def test_each_target_is_validated_on_its_own_column():
    def fitted(Y, validation):
        booster = XGBRegressor(n_estimators=20, max_depth=2, early_stopping_rounds=2, n_jobs=1)
        params = {"eval_set": [(STEPS.X_test[:99], validation[:99])], "verbose": False}
        model = MultiOutputConformalRegressor(booster, method="cqr", random_state=0)
        return model.fit(STEPS.X, Y, params).regressors_[-1].ensemble_.predict(NEW)

    found, alone = fitted(STEPS.y, STEPS.y_test), fitted(STEPS.y[:, 2:], STEPS.y_test[:, 2])
    np.testing.assert_array_equal(found, alone)


def test_a_multi_output_wrapper_works_in_a_transform_and_is_refused_in_a_search():
    def scaled(model):
        return TransformedTargetRegressor(model, transformer=StandardScaler())

    found, expected = (band(several(scaled(m))) for m in (MultiOutputRegressor(forest()), forest()))
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="learns all targets together"):
        several(GridSearchCV(MultiOutputRegressor(Ridge()), {"estimator__alpha": [1]}))


def test_a_message_about_one_target_names_it():
    with pytest.raises(ValueError, match=r"(?s)outside y_range.*one target, 'y'"):
        several(forest(), data=NAMED, y_range=[None, (0, None), None])
    shifted = NAMED._replace(y_calib=NAMED.y_calib + np.array([0, 0, 50]))
    with pytest.warns(UACQRWarning, match=r"(?s)lie above.*about the target 'z'\.$"):
        several(forest(), data=shifted)


def test_targets_in_a_pyarrow_table_keep_their_names():
    model = several(forest(), data=NAMED.map(target=pa.table))
    with pytest.raises(ValueError, match="same targets, in the same order"):
        model.conformalize(NAMED.X_calib, pa.table(NAMED.y_calib[list("zyx")]))


def test_tags_and_input_checks_match_those_of_the_single_target_regressors():
    model = several(forest(), data=NAMED)
    assert is_regressor(model)
    assert needs_several_targets(model)
    assert input_support(model)["allow_nan"] == input_support(forest())["allow_nan"]
    groups = pd.Series(np.arange(400) % 2)
    model.conformalize(*NAMED[2:4], groups=groups)
    with pytest.warns(UACQRWarning, match="different orders"):
        model.update(NAMED.X_test[:400], NAMED.y_test[:400], groups=groups[::-1])
    with pytest.warns(UACQRWarning, match="estimator changed.*fit and conformalize"):
        model.set_params(estimator__max_depth=1).predict(NAMED.X_test[:5])
