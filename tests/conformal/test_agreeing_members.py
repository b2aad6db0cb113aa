"""Calibration rows on which the members agree, and are wrong, do not inflate all intervals."""

import numpy as np
import pytest

from tests.helpers import Data, covers, generator, ignore_floors, intervals, lightgbm, widths


def capped_in_training(seed):
    """Return rows whose training targets are capped at 5, while later ones reach 10."""
    rng = generator(seed)
    X = rng.uniform(0, 10, (1500, 2))
    y = X[:, 0] + 0.4 * rng.normal(size=1500)
    return Data(X[:500], y[:500].clip(max=5), X[500:1000], y[500:1000], X[1000:], y[1000:])


@ignore_floors
@pytest.mark.filterwarnings("ignore:.*targets lie")
@pytest.mark.parametrize(
    ("estimator", "method"),
    [(None, "uacqr-p"), (lightgbm(objective="quantile"), "uacqr-p"), (lightgbm(), "uacqr-s")],
)
def test_a_target_that_was_capped_in_training(estimator, method):
    data = capped_in_training(0)
    found = intervals(estimator, method, data, y_range=(None, None))
    assert covers(found, data.y_test).mean() > 0.84
    assert widths(found).max() < 3 * np.ptp(data.y_test)
