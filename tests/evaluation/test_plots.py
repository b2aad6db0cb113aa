"""The plots draw the intervals, coverages and widths that the models give."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mapie_uacqr import (
    audit_coverage,
    compare_methods,
    plot_audit,
    plot_bands,
    plot_comparison,
    plot_coverage,
    plot_rolling,
    plot_width_parts,
)
from tests.helpers import DATA, calibrated, covers, forest

FRAMES = DATA.map(lambda X: pd.DataFrame(X, columns=["a", "b", "c"]))
MODEL = calibrated(forest(), data=FRAMES, confidence_level=0.8)
Y_PIS = MODEL.predict_interval(FRAMES.X_test)[1]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def test_bands_of_one_feature_are_drawn_row_by_row(ax):
    x = DATA.X_test[:, :1]
    assert plot_bands({"ours": Y_PIS, "wider": 2 * Y_PIS}, x, DATA.y_test, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), Y_PIS[np.argsort(x[:, 0]), 1, 0])
    assert legend(ax) == {"data", "ours", "wider"}
    assert ax.lines[0].get_linestyle() != ax.lines[2].get_linestyle()


def test_bands_of_several_features_are_binned(ax):
    plot_bands(MODEL, FRAMES.X_test, feature="b", n_bins=3, ax=ax)
    expected = Y_PIS[np.argsort(DATA.X_test[:, 1]), 0, 0].reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_xlabel() == "b"


@pytest.mark.parametrize(
    "by",
    [{"groups": DATA.X_test[:, 1] > np.median(DATA.X_test[:, 1])}, {"feature": 1, "n_bins": 2}],
)
def test_coverage_is_drawn_by_group_or_along_a_feature(by, ax):
    assert plot_coverage(MODEL, FRAMES.X_test, DATA.y_test, ax=ax, **by) is ax
    expected = covers(Y_PIS, DATA.y_test)[np.argsort(DATA.X_test[:, 1])].reshape(2, -1).mean(axis=1)
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(np.float64(points.get_ydata()), expected)
    assert all(
        low < coverage <= high
        for ((_, low), (_, high)), coverage in zip(bars.get_segments(), expected, strict=True)
    )
    assert legend(ax) == {"uacqr-p", "target (80%)"}


def test_the_comparison_plot_shows_each_methods_mean(ax):
    result = compare_methods(DATA.X, DATA.y, forest(), n_repeats=2, verbose=0)
    assert plot_comparison(result, "width", ax=ax) is ax
    np.testing.assert_allclose(np.float64(ax.containers[0][0].get_xdata()), result.summary.width)
    with pytest.raises(ValueError, match="Invalid metric"):
        plot_comparison(result, "accuracy", ax=ax)


def test_width_parts_stack_up_to_the_width():
    ax = plot_width_parts(MODEL, FRAMES.X_test, "b", n_bins=60)
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        np.ptp(Y_PIS, axis=1).max()
    )
    assert legend(ax) == {"noise", "model uncertainty"}
    plt.close(ax.figure)


def test_invalid_arguments_are_refused(ax):
    with pytest.raises(ValueError, match="no feature 'z'"):
        plot_bands(MODEL, FRAMES.X_test, feature="z", ax=ax)
    with pytest.raises(ValueError, match="one level at a time"):
        plot_bands(np.dstack([Y_PIS, Y_PIS]), FRAMES.X_test, ax=ax)


def test_with_several_features_a_target_is_drawn_inside_exactly_when_covered(ax):
    plot_bands({"ours": Y_PIS}, FRAMES.X_test, DATA.y_test, "b", ax=ax)
    bars, misses, points = ax.collections
    ends, (x, y) = np.array(bars.get_segments()), points.get_offsets().T
    np.testing.assert_array_equal(ends[:, 0, 0], x)
    hit = covers(Y_PIS, DATA.y_test)
    np.testing.assert_array_equal((ends[:, 0, 1] <= y) & (y <= ends[:, 1, 1]), hit)
    np.testing.assert_array_equal(misses.get_offsets()[:, 1], DATA.y_test[~hit])


def test_rolling_coverage_and_width_are_moving_averages():
    top, bottom = plot_rolling({"ours": Y_PIS}, DATA.y_test, window=20)
    assert top.lines[0].get_ydata()[-1] == pytest.approx(covers(Y_PIS, DATA.y_test)[-20:].mean())
    assert bottom.lines[0].get_ydata()[19] == pytest.approx(np.ptp(Y_PIS[:20], axis=1).mean())
    plt.close(top.figure)
    with pytest.raises(ValueError, match="as they were given"):
        plot_rolling(MODEL, DATA.y_test)


def test_users_text_is_not_read_as_a_formula():
    name, y = r"$\oops$", DATA.y_test
    X, labels = pd.DataFrame({name: DATA.X_test[:, 0]}), np.where(y > 0, "$$", name)
    for ax in (
        plot_bands({name: Y_PIS}, X, pd.Series(y, name=name)),
        plot_coverage({name: Y_PIS}, X, y, groups=pd.Series(labels, name=name)),
        plot_audit(audit_coverage({name: Y_PIS}, X, y, segments={"$$": y > 0})),
        plot_rolling({name: Y_PIS}, y, time=X[name])[0],
    ):
        ax.figure.canvas.draw()
        assert any(name in text.get_text() for text in ax.figure.findobj(plt.Text))
        plt.close(ax.figure)


def test_each_plot_takes_one_level_of_several():
    model, X, y = calibrated(forest(), confidence_level=[0.5, 0.8]), DATA.X_test, DATA.y_test
    y_pis, frame = model.predict_interval(X)[1][..., 1:], model.predict_frame(X)
    bars = plot_bands(model, X, y, confidence_level=0.8).collections[0].get_segments()
    np.testing.assert_array_equal(np.array(bars)[..., 1], y_pis[..., 0])
    points = plot_coverage(frame, X, y, n_bins=1, confidence_level=0.8).containers[0][0]
    assert points.get_ydata()[0] == pytest.approx(covers(y_pis, y).mean())
    rolled = plot_rolling(frame, y, window=len(y), confidence_level=0.8)[1].lines[0].get_ydata()
    parts = plot_width_parts(model, X, n_bins=1, confidence_level=0.8).collections[1].get_paths()
    assert [rolled[-1], parts[0].vertices[:, 1].max()] == pytest.approx(
        [np.ptp(y_pis, axis=1).mean()] * 2
    )
    plt.close("all")
