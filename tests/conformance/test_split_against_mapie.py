"""Split conformal CQR (`method="quantile"`), checked against the installed MAPIE.

The reference is `MapieQuantileRegressor` on MAPIE 0.9, and `ConformalizedQuantileRegressor` on
MAPIE 1.x. Both of this package's interfaces must agree with it to 1e-9.
"""

import inspect

import mapie.regression
import numpy as np
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mapie_uacqr
from mapie_uacqr import ConformalizedQuantileRegressor, MapieQuantileRegressor
from mapie_uacqr.utils.compat import MAPIE_0
from tests.helpers import (
    DATA,
    boosting,
    calibrated,
    covers,
    forest,
    generator,
    ignore_crossing,
    make_data,
    row_numbers,
)

# With 101 calibration rows, MAPIE 0.9 uses the exact conformal rank at every level in this file. At
# some other sizes it takes the next score: see the last test.
DATA_101 = make_data(n_calib=101)
WEIGHTS = generator(0).integers(0, 4, len(DATA.y)).astype(float)
MODELS = {
    "default": None,
    "linear": QuantileRegressor(alpha=0.01),
    "boosting": boosting(),
    "histogram": HistGradientBoostingRegressor(loss="quantile", max_iter=10),
    "lightgbm": LGBMRegressor(objective="quantile", alpha=0.5, n_estimators=10, verbose=-1),
    "pipeline": make_pipeline(StandardScaler(), boosting()),
}


def run_mapie_0_interface(
    cls, estimator, alpha, symmetric, weights=None, prefit=False, data=DATA_101, **extra
):
    model = cls(estimator, cv="prefit" if prefit else None, alpha=alpha, **extra)
    if prefit:
        model.fit(data.X_calib, data.y_calib)
    else:
        model.fit(data.X, data.y, weights, X_calib=data.X_calib, y_calib=data.y_calib)
    return model, *model.predict(data.X_test, symmetry=symmetric)


def run_mapie_1_interface(
    cls, estimator, alpha, symmetric, weights=None, prefit=False, data=DATA_101, **extra
):
    model = cls(estimator, round(1 - alpha, 9), prefit, **extra)
    if not prefit:
        model.fit(data.X, data.y, None if weights is None else {"sample_weight": weights})
    model.conformalize(data.X_calib, data.y_calib)
    options = {"symmetric_correction": True} if symmetric else {}
    return model, *model.predict_interval(data.X_test, **options)


def run_mapie(*arguments, **options):
    if MAPIE_0:
        return run_mapie_0_interface(mapie.regression.MapieQuantileRegressor, *arguments, **options)
    return run_mapie_1_interface(
        mapie.regression.ConformalizedQuantileRegressor, *arguments, **options
    )


def assert_conforms(*arguments, **options):
    model, points, y_pis = run_mapie(*arguments, **options)
    ordered = y_pis[:, 0, 0] <= y_pis[:, 1, 0]
    assert ordered.mean() > 0.8
    scores = model.conformity_scores_ if MAPIE_0 else model.conformity_scores
    for ours, our_points, our_pis in (
        run_mapie_0_interface(MapieQuantileRegressor, *arguments, **options),
        run_mapie_1_interface(ConformalizedQuantileRegressor, *arguments, **options),
    ):
        np.testing.assert_allclose(our_points, points, rtol=0, atol=1e-9)
        np.testing.assert_allclose(our_pis[ordered], y_pis[ordered], rtol=0, atol=1e-9)
        np.testing.assert_allclose(ours.conformity_scores, scores, rtol=0, atol=1e-9)


@ignore_crossing
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("alpha", [0.1, 0.2, 0.05])
@pytest.mark.parametrize("symmetric", [True, False])
def test_every_model_level_and_symmetry_matches_mapie(name, alpha, symmetric):
    assert_conforms(MODELS[name], alpha, symmetric)


@pytest.mark.parametrize("name", MODELS)
def test_sample_weights_match_mapie(name):
    if MAPIE_0 and name == "pipeline":
        pytest.skip("MAPIE 0.9 silently drops the weights of a Pipeline")
    assert_conforms(MODELS[name], 0.1, True, WEIGHTS)


def three_quantile_models(alpha=0.1):
    return [boosting(alpha=q).fit(DATA.X, DATA.y) for q in (alpha / 2, 1 - alpha / 2, 0.5)]


@pytest.mark.parametrize("symmetric", [True, False])
def test_prefit_models_match_mapie(symmetric):
    assert_conforms(three_quantile_models(), 0.1, symmetric, prefit=True)


def test_uacqr_s_with_a_constant_spread_is_symmetric_cqr():
    models = dict(zip([0.05, 0.95, 0.5], three_quantile_models(), strict=True))

    class Constant:
        predict = models[0.5].predict

        def predict_quantiles(self, X, quantiles):
            return np.column_stack([models[q].predict(X) for q in quantiles])

        def predict_members(self, X, quantiles):
            return self.predict_quantiles(X, quantiles)[..., None] + [-0.1, 0, 0.25]

    found = calibrated(Constant(), "uacqr-s", DATA_101, prefit=True).predict_interval(
        DATA_101.X_test
    )
    np.testing.assert_allclose(
        found[1], run_mapie(three_quantile_models(), 0.1, True, prefit=True)[2], rtol=0, atol=1e-9
    )


def test_mapies_metrics_take_our_output():
    model = calibrated(forest())
    y, (_, y_pis) = DATA.y_test, model.predict_interval(DATA.X_test)
    if MAPIE_0:
        from mapie import metrics

        coverage, score = (
            metrics.regression_coverage_score_v2(y, y_pis),
            metrics.regression_mwi_score(y, y_pis, 0.1),
        )
    else:
        from mapie.metrics import regression as metrics

        coverage, score = (
            metrics.regression_coverage_score(y, y_pis),
            metrics.regression_mwi_score(y, y_pis, 0.9),
        )
    lower, upper = y_pis[..., 0].T
    by_hand = np.mean(upper - lower + 20 * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0)))
    assert coverage == covers(y_pis, y).mean()
    assert score == pytest.approx(by_hand) == -model.score(DATA.X_test, y)
    assert metrics.regression_ssc(y, y_pis).shape == (1, 3)


def test_every_argument_keeps_its_name_position_and_default():
    steps = ["__init__", "fit", "conformalize", "predict"]
    shapes = (
        {"MapieQuantileRegressor": steps}
        if MAPIE_0
        else {
            "ConformalizedQuantileRegressor": [*steps, "predict_interval"],
            "CrossConformalizedQuantileRegressor": [
                "__init__",
                "fit_conformalize",
                "predict_interval",
                "predict",
            ],
        }
    )
    # In this package these defaults depend on the method. For "quantile" they act as MAPIE's do.
    deferred = {"symmetric_correction", "estimator", "conformity_score"}
    for name, methods in shapes.items():
        for method in methods:
            expected, found = (
                [
                    (p.name, None if p.name in deferred else p.default)
                    for p in inspect.signature(
                        getattr(getattr(home, name), method)
                    ).parameters.values()
                    if p.kind is p.POSITIONAL_OR_KEYWORD
                ]
                for home in (mapie.regression, mapie_uacqr)
            )
            assert found[: len(expected)] == expected


@pytest.mark.skipif(not MAPIE_0, reason="MAPIE 1.x does not split")
@pytest.mark.parametrize(
    "options",
    [
        {"random_state": 3},
        {"shuffle": False},
        {"random_state": 0, "stratify": DATA.y > 0, "sample_weight": WEIGHTS},
    ],
)
def test_the_split_and_the_fitted_attributes_match_mapie(options):
    ours, mapies = (
        cls(boosting()).fit(DATA.X, DATA.y, calib_size=41, **options)
        for cls in (MapieQuantileRegressor, mapie.regression.MapieQuantileRegressor)
    )
    assert ours.n_calib_samples == mapies.n_calib_samples
    assert [e.get_params() for e in ours.estimators_] == [
        e.get_params() for e in mapies.estimators_
    ]
    assert ours.single_estimator_ is ours.estimators_[2]
    np.testing.assert_allclose(
        ours.predict(DATA.X_test)[1], mapies.predict(DATA.X_test)[1], atol=1e-9
    )


@pytest.mark.filterwarnings("ignore:.* of the held-out targets")  # The models are constants.
def test_the_conformal_rank_is_mapies_or_one_below():
    """MAPIE 1.x uses the same rank. MAPIE 0.9 uses the next one for about one size in ten."""
    zero = [clone(QuantileRegressor()).fit([[0], [1]], [0, 0])] * 3
    ahead = []
    for n in range(20, 120):
        data = DATA._replace(
            X_calib=row_numbers(0, n), y_calib=np.arange(1.0, n + 1), X_test=row_numbers(0, 1)
        )
        ours = run_mapie_0_interface(
            MapieQuantileRegressor, zero, 0.1, True, prefit=True, data=data
        )[2]
        ahead.append(
            round(run_mapie(zero, 0.1, True, prefit=True, data=data)[2][0, 1, 0] - ours[0, 1, 0])
        )
    assert set(ahead) == ({0, 1} if MAPIE_0 else {0})
    assert sum(ahead) <= 12
