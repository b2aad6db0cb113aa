"""Intervals are equivariant: transforming the target transforms the bounds in the same way."""

import numpy as np
import pytest

from mapie_uacqr import ConformalizedQuantileRegressor, UACQRPScore
from tests.helpers import (
    DATA,
    ENSEMBLES,
    SCORES,
    Tabulated,
    generator,
    ignore_crossing,
    ignore_floors,
    intervals,
    row_numbers,
)


def predict(ensemble, y, method, randomized=False, level=0.8):
    model = ConformalizedQuantileRegressor(
        ensemble, level, True, method, randomized, random_state=0
    )
    return model.conformalize(row_numbers(0, 80), y).predict_interval(row_numbers(80, 140))[1]


@ignore_crossing
@pytest.mark.parametrize("transform", [np.exp, np.arctan, lambda values: values**3])
@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("level", [0.8, 0.1])
def test_uacqr_p_commutes_with_increasing_transforms(transform, randomized, level):
    rng = generator(0)
    centres, scales = rng.normal(size=(140, 30)), rng.uniform(0.1, 1, (140, 30))
    y, score = 0.5 * rng.normal(size=80), UACQRPScore(beyond="infinite")
    plain = predict(Tabulated(centres, scales), y, score, randomized, level)
    transformed = predict(
        Tabulated(centres, scales, None, transform), transform(y), score, randomized, level
    )
    np.testing.assert_allclose(transformed, transform(plain), rtol=1e-14)


@ignore_floors
@pytest.mark.parametrize("method", SCORES, ids=str)
@pytest.mark.parametrize("factor", [2.0**-20, 2.0**30, 1000.0])
@ignore_crossing
def test_every_method_commutes_with_a_change_of_units(method, factor):
    """In two rows of three all members predict zero, so the minimum spread sets the width."""
    ensemble = Tabulated.awkward(140, seed=0)
    zero = np.arange(140) % 3 > 0
    ensemble.centres[zero] = ensemble.scales[zero] = 0
    scaled = Tabulated(ensemble.centres, ensemble.scales, None, lambda values: factor * values)
    y = generator(1).normal(size=80)
    plain = predict(ensemble, y, method)
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(predict(scaled, factor * y, method) / factor, plain, rtol=1e-9)


@pytest.mark.parametrize("name", sorted(set(ENSEMBLES) - {"bootstrap", "forest"}))
@pytest.mark.parametrize("factor", [2.0**-20, 2.0**30])
@pytest.mark.slow
def test_our_own_models_fit_alike_in_any_units(name, factor):
    scaled = intervals(ENSEMBLES[name](), "uacqr-s", DATA.map(target=lambda y: factor * y))
    np.testing.assert_allclose(scaled / factor, intervals(ENSEMBLES[name](), "uacqr-s"), rtol=1e-9)
