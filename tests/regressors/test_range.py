import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor

from mapie_uacqr import CrossConformalizedQuantileRegressor, MapieQuantileRegressor
from tests.helpers import DATA, calibrated, covers, forest, ignore_crossing, ignore_means

pytestmark = ignore_means
COUNTS = DATA.map(target=lambda y: np.clip(np.round(y), 0, 4))


def test_nothing_leaves_the_range_and_coverage_is_unchanged():
    free, clipped = (
        calibrated(PoissonRegressor(), "uacqr-s", COUNTS, y_range=r) for r in ((None, None), (0, 4))
    )
    X, y = 2 * COUNTS.X_test, COUNTS.y_test
    for call in (lambda m: m.predict_interval(X)[1], lambda m: m.predict(X)):
        assert call(free).max() > 4
    np.testing.assert_array_equal(clipped.predict(X), free.predict(X).clip(0, 4))
    lower, upper = free.predict_interval(X)[1].clip(0, 4).transpose(1, 0, 2)
    np.testing.assert_array_equal(
        clipped.predict_interval(X)[1], np.stack([np.ceil(lower), np.floor(upper)], axis=1)
    )
    assert set(clipped.predict_quantiles(X, [0.05, 0.95]).ravel()) <= {0, 1, 2, 3, 4}
    before, after = (m.predict_interval(COUNTS.X_test)[1] for m in (free, clipped))
    # An interval that lies wholly outside the range collapses to the nearest end of the range.
    overlaps = (before[:, 0, 0] <= 4) & (before[:, 1, 0] >= 0)
    np.testing.assert_array_equal(covers(after, y)[overlaps], covers(before, y)[overlaps])
    assert (clipped.predict_cdf(X, -0.01) == 0).all()
    assert (clipped.predict_cdf(X, 4) == 1).all()


@ignore_crossing
@pytest.mark.parametrize("kind", [MapieQuantileRegressor, CrossConformalizedQuantileRegressor])
def test_the_other_interfaces_clip_to_the_range_and_refuse_targets_outside_it(kind):
    model = kind(y_range=(0, None)).fit(COUNTS.X, COUNTS.y)
    assert getattr(model, "predict_interval", model.predict)(3 * COUNTS.X_test)[1].min() == 0
    with pytest.raises(ValueError, match=r"outside y_range=\(0, inf\).*-2.5 in row 3"):
        model.fit(COUNTS.X, np.where(np.arange(150) == 3, -2.5, COUNTS.y))


@pytest.mark.parametrize("step", ["fit", "conformalize", "update"])
def test_every_step_checks_its_targets(step):
    with pytest.raises(ValueError, match="outside y_range"):
        getattr(calibrated(forest(), data=COUNTS, y_range=(0, 4)), step)(*DATA[4:])


def test_a_given_range_clips_any_ensemble_and_rounds_nothing_there():
    data = DATA.map(target=lambda y: 3.5 * np.tanh(y / 3))
    free, clipped = (
        calibrated(forest(), "cqr", data, y_range=r, confidence_level=0.98)
        for r in (None, (-3.5, 3.5))
    )
    for call in (
        lambda m: m.predict_interval(DATA.X_test, symmetric_correction=False)[1],
        lambda m: m.predict_quantiles(DATA.X_test, [0.01, 0.99]),
    ):
        assert (call(free) != call(clipped)).any()
        np.testing.assert_array_equal(call(clipped), call(free).clip(-3.5, 3.5))


@pytest.mark.parametrize(
    "bad", [0, "automatic", (1, 0), (0, 0), (0,), ("0", None), (np.nan, 1)], ids=str
)
def test_an_invalid_range_raises(bad):
    with pytest.raises(ValueError, match="Invalid y_range"):
        calibrated(forest(), y_range=bad)
