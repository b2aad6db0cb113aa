"""Any two features keep the rules together, or the call is refused with the reason."""

import pickle
import re
from copy import copy

import numpy as np
import pytest

from mapie_uacqr import UACQRWarning
from tests.helpers import ROOT, ignore_crossing, ignore_floors, ignore_gaps, ignore_misses
from tests.pairs import features
from tests.pairs.calls import CLUSTER, N_CALIBRATION, WINDOW, Call

pytestmark = [
    pytest.mark.usefixtures("small_defaults"),
    ignore_crossing,
    ignore_gaps,
    ignore_misses,
]

CALLS = features.covering_calls() + features.calls_after_a_jump()
#: The README's command runs the first calls that start no process, which have the most pairs.
QUICK = [names for names in CALLS if "processes" not in names][:6]
QUICK_WAYS = [tuple(each[0] for each in lists) for _, *lists in features.REFUSALS]
#: Calls that are known to break a rule, each with what was measured.
KNOWN_FAULTS = {
    frozenset(["booster", "zeros", "groups", "shortest", "update after a jump"]): (
        "The shortest intervals are 1.5 times as wide as equal-tailed ones. The jump moves one of "
        "two modes, which no shift and rescaling can follow, so the 50% interval stays on the old "
        "mode. The 80% interval is then widened to contain it."
    ),
}


def title(names):
    unusual = names - set(features.PLAINEST.values())
    return ", ".join(name for name in features.KIND_OF if name in unusual)


def marks_for(names):
    marks = [] if names in QUICK else [pytest.mark.slow]
    marks += [
        pytest.mark.xfail(reason=reason, strict=False)
        for needed, reason in KNOWN_FAULTS.items()
        if needed <= names
    ]
    # This ensemble's five linear models agree almost exactly on some rows, so UACQR-S rightly warns
    # that it divides by a spread near zero.
    return [*marks, ignore_floors] if {"own ensemble", "uacqr-s"} <= names else marks


def check_level(call, bounds):
    """The level holds in each group, up to four standard errors of one calibration and one test."""
    y, groups = call.test.y.reshape(len(call.test.y), -1, 1), call.test.groups
    if call.result == "totals":
        y, groups = y.reshape(-1, CLUSTER, y.shape[1], 1).sum(axis=1), np.zeros(len(bounds))
    inside = (bounds[:, :, 0] <= y) & (y <= bounds[:, :, 1])
    inside = inside.all(axis=1, keepdims=True) if call.result == "band" else inside
    labels = np.unique(groups) if call.groups and call.result != "totals" else [None]
    n_scores = (
        N_CALIBRATION
        / len(labels)
        / (2 if call.is_trained else 1.5 if call.method == "auto" else 1)
    )
    n_scores /= CLUSTER * 1.5 if call.result == "totals" else CLUSTER if call.clusters else 1
    n_scores = WINDOW if call.update is not None else n_scores / (1.5 if call.ratios else 1)
    levels = np.array(call.levels)
    for label in labels:
        own = inside if label is None else inside[groups == label]
        error = np.sqrt(levels * (1 - levels) * (1 / n_scores + CLUSTER / len(own)))
        assert (own.mean(axis=0) >= levels - 4 * error).all()
        if "real" in call.names and call.result != "band" and not call.update:
            assert (own.mean(axis=0) <= levels + 4 * error + 0.05 * call.is_cross).all()


def check_nested(inner, outer):
    assert (outer[:, :, 0] <= inner[:, :, 0]).all()
    assert (inner[:, :, 1] <= outer[:, :, 1]).all()


def check_other_calls(call, model, bounds):
    """The frame, the score and the parts of the width are those of the same intervals."""
    X, y = call.container(call.test.X), call.test.y.reshape(len(bounds), -1, 1)
    options = call.by_row(call.test, "groups", "likelihood_ratio")
    frame = model.predict_frame(X, **options).to_numpy().reshape(*bounds.shape[:2], -1)
    np.testing.assert_array_equal(
        frame[..., 1:], bounds.swapaxes(2, 3).reshape(len(y), len(y[0]), -1)
    )
    lower, upper = bounds[:, :, 0], bounds[:, :, 1]
    missed = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    score = np.mean(upper - lower + 2 * missed / (1 - np.array(call.levels)))
    assert model.score(X, call.test.y, **options) == pytest.approx(-score)
    if call.regressor != "several":
        np.testing.assert_allclose(sum(model.decompose_width(X, **options)), (upper - lower)[:, 0])


def check_band_after_late_targets(call, model):
    """The first target learns of louder rows before the band can."""
    rows = call.draw(120, 5, jump=call.update, spread=4)
    rows.y[:, 1:] = np.nan
    later = copy(model).update(
        call.table(rows.X), rows.y, **call.by_row(rows, "groups", "clusters")
    )
    check_nested(call.predict(later, call.test, "interval"), call.predict(later, call.test))


@pytest.mark.parametrize(
    "names",
    [pytest.param(names, id=title(names), marks=marks_for(names)) for names in CALLS],
)
def test_a_call_keeps_the_rules(names):
    call = Call(names)
    model = call.calibrated()
    bounds = call.predict(model, call.test)
    width = np.ptp(bounds, axis=2).mean()
    assert np.isfinite(bounds).all()
    assert (bounds[:, :, 0] <= bounds[:, :, 1]).all()
    check_level(call, bounds)
    # Under covariate shift, a lower limit is not learned from the targets seen so far.
    has_limit = call.range is not None and not (call.range == "auto" and call.ratios)
    if has_limit and call.result != "band":
        assert bounds.min() >= 0
    if len(call.levels) > 1 and call.method != "quantile":  # MAPIE's levels may cross.
        check_nested(bounds[..., 1], bounds[..., 0])
    if call.result == "band":
        check_nested(call.predict(model, call.test, "interval"), bounds)
        if call.update is not None:
            check_band_after_late_targets(call, model)
    # Members that are whole numbers give narrower intervals than a curve through them can.
    if call.result == "shortest" and "counts" not in names:
        assert width < 1.2 * np.ptp(call.predict(model, call.test, "interval"), axis=2).mean()

    if call.result == "interval" and "Dask" not in names:
        check_other_calls(call, model, bounds)

    # A row stands alone, also after a pickle.
    alone = call.predict(pickle.loads(pickle.dumps(model)), call.test.take(np.arange(2 * CLUSTER)))
    np.testing.assert_allclose(alone, bounds[: len(alone)], rtol=1e-9, atol=1e-9)
    if "pandas" in names:
        with pytest.raises(ValueError, match="same order"):
            model.predict(call.container(call.test.X).iloc[:, ::-1])

    # The units, the container and the backend change nothing. Whole numbers have a unit.
    kinds = "container", "backend", "pickle"
    plain = {n for n in names if features.KIND_OF[n] not in kinds}
    other = Call(plain | {features.PLAINEST[k] for k in kinds}, 1 if "counts" in names else 1024)
    again = other.predict(other.calibrated(), other.test) / other.unit
    assert np.abs(again - bounds).mean() < 0.02 * width


@pytest.mark.parametrize(
    ("message", "names"),
    [
        pytest.param(
            m, call, id=", ".join(way), marks=() if way in QUICK_WAYS else pytest.mark.slow
        )
        for m, way, call in features.refused_calls()
    ],
)
def test_a_call_is_refused_with_the_reason(message, names):
    call = Call(names)
    with pytest.raises((ValueError, TypeError, UACQRWarning), match=message):
        call.predict(call.calibrated(), call.test)


def test_every_pair_is_in_a_call_or_is_refused():
    in_a_call = set().union(*map(features.pairs_in, CALLS))
    refused = {tuple(sorted(way)) for _, way, _ in features.refused_calls()}
    kind = features.KIND_OF
    others = {
        (a, b) for a, b in features.pairs_in(kind) - in_a_call - refused if kind[a] != kind[b]
    }
    # The band needs several targets, which take no ratios.
    assert others == {("band", "ratios")}


def test_the_docs_list_what_is_refused():
    section = (ROOT / "docs" / "api.md").read_text("utf-8").partition("## What does not combine")[2]
    rows = re.findall(r"^\| (.*?) \| (.*?) \|", section.partition("\n## ")[0], re.MULTILINE)
    assert rows[2:] == list(features.REFUSED)
