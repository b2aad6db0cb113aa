"""Audit conditional coverage: find segments of the test rows where intervals cover too little.

A segment is a set of rows defined by conditions on one or two columns. It falls short if its
coverage is significantly below the confidence level, after a Bonferroni correction for the search
(see `evaluation.search.segments`). A segment that the search finds must fall short of the other
rows too, so that a shortfall of all rows is one finding.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.interval_score import row_interval_scores
from mapie_uacqr.data.tables.validation import (
    as_clusters,
    check_index_order,
    check_length,
    require_targets,
)
from mapie_uacqr.evaluation.inputs import Evaluated, calibrated_state, evaluate
from mapie_uacqr.evaluation.metrics import covered
from mapie_uacqr.evaluation.plots.drawing import (
    ABOVE,
    COLOURS,
    add_legend,
    draw_level,
    new_axes,
)
from mapie_uacqr.evaluation.search import conditions
from mapie_uacqr.evaluation.search.rules import Rule
from mapie_uacqr.evaluation.search.segments import Miscoverage, Segment
from mapie_uacqr.utils.aliases import Labels, Params, Table
from mapie_uacqr.utils.compat import mapies_calibration_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The family-wise significance level at which a subset of test rows is flagged as undercovered.
_SIGNIFICANCE = 0.05
#: The largest undercoverage that the audit treats as negligible is d = min(alpha, this number). A
#: segment gets the verdict "no shortfall found" only if its coverage is at least 1 - alpha - d / 2,
#: and its lower confidence limit is at least 1 - alpha - d. A smaller number leaves more segments
#: undecided, and a larger one passes poorly covered segments.
_TOLERANCE = 0.1
#: The three verdicts on a segment.
FALLS_SHORT, NO_SHORTFALL, TOO_FEW = "falls short", "no shortfall found", "too few rows to tell"
#: A coverage audit lists this many undercovered subsets of the test rows, if it finds as many, even
#: if they are not significant. Fewer would hide borderline cases, and more would add noise.
_MIN_LISTED = 5
#: A coverage audit lists at most this many undercovered subsets of the test rows. A lower limit
#: could omit significant ones, and each further one costs another search.
_MAX_LISTED = 20


def _named_segments(segments: Any, X: Table) -> list[Segment]:
    """Return the subsets of test rows to check for coverage: "all rows", then the user's own.

    `segments` is None, or maps each subset's name to a boolean mask, and is validated here.
    """
    n_rows, named = X.shape[0], {}
    if not (segments is None or isinstance(segments, Mapping | pd.DataFrame)):
        segments = {"segments": None}
    for name, rows in {} if segments is None else segments.items():
        if np.ndim(rows) != 1 or pd.api.types.infer_dtype(np.asarray(rows), False) != "boolean":
            raise ValueError(
                f"Invalid entry in segments: {name!r}. Pass a dict from each name to one boolean "
                "for each row, such as {'old': X['age'] > 60}."
            )
        check_length(f"the segment {name!r}", len(rows), n_rows)
        check_index_order(X, {f"segments[{name!r}]": rows})
        named[str(name)] = np.asarray(rows, dtype=bool)
    # The user may name a segment "all rows". It then replaces the default, to keep names unique.
    everything = named.pop("all rows", np.ones(n_rows, dtype=bool))
    rule, n_tried = Rule("all rows", ()) if everything.all() else None, len(named) + 1
    own = (Segment(name, rows, n_tried) for name, rows in named.items())
    return [Segment("all rows", everything, n_tried, rule), *own]


def calibration_sizes(model: Any) -> Sequence[float]:
    """Return the number of calibration rows, or clusters, in each separately calibrated group.

    A model without groups has one entry, which is infinity if its calibration size is unknown.
    """
    if (state := calibrated_state(model)) is not None:
        return state.calibration.scored.cluster_counts
    return [mapies_calibration_size(model) or np.inf]


def _search_segments(
    columns: Sequence[conditions.BinnedColumn], misses: Miscoverage, n_calibration: float
) -> list[tuple[Segment, float]]:
    """Return the worst-covered subsets of test rows, each with its Bonferroni log p-value.

    Each search uses only the rows outside the earlier subsets. A subset is a new finding if it
    falls short of the level and of the other such rows, both with and without the rows that it
    shares with earlier subsets. Otherwise, if it falls short of the level, it only repeats an
    earlier finding or a shortfall of all rows, and is left out.
    """
    found: list[tuple[Segment, float]] = []
    remaining, is_new = np.ones(len(misses.missed), dtype=bool), True
    for n_searches in range(_MAX_LISTED):
        if not is_new and n_searches >= _MIN_LISTED:
            break
        if (segment := misses.worst_segment(columns, remaining, against_others=True)) is None:
            break
        others, limit = remaining & ~segment.rows, np.log(_SIGNIFICANCE) - segment.log_correction
        whole, alone = (
            (
                misses.log_p_against_level(rows, n_calibration),
                misses.log_p_against_others(rows, others),
            )
            for rows in (segment.rows, segment.rows & remaining)
        )
        # Subsets are removed worst first. Removing one that is not significant biases the coverage
        # of the remaining rows upwards, so later subsets cannot count as significant against them.
        is_new = is_new and max(*whole, *alone) < limit
        if is_new or whole[0] >= limit:
            found.append((segment, max(whole) + segment.log_correction))
        remaining = others
    return found


def _verdict(p_value: float, coverage: float, coverage_low: float, alpha: float) -> str:
    """Return whether a segment is undercovered, is adequately covered, or has too few rows to tell.

    `p_value` is the Bonferroni-corrected p-value for undercoverage, and `coverage_low` is the lower
    confidence limit of the segment's coverage.
    """
    if p_value < _SIGNIFICANCE:
        return FALLS_SHORT
    tolerance = min(alpha, _TOLERANCE)
    is_cleared = min(coverage_low + tolerance, coverage + tolerance / 2) >= 1 - alpha
    return NO_SHORTFALL if is_cleared else TOO_FEW


def _report_row(
    segment: Segment, log_p_value: float, misses: Miscoverage, found: Evaluated, name: str
) -> Params:
    """Return one row of the audit's table: the statistics of a segment under the model `name`.

    `log_p_value` is the segment's Bonferroni-corrected log p-value for undercoverage.
    """
    rows, y, intervals = segment.rows, found.y, found.intervals[name]
    coverage, low, high = misses.coverage(rows)
    p_value = float(np.exp(min(log_p_value, 0)))
    return {
        "segment": segment.text,
        "n_rows": int(rows.sum()),
        "coverage": coverage,
        "coverage_low": low,
        "coverage_high": high,
        "missed_below": misses.weighted_mean(y < intervals[:, 0, 0], rows),
        "missed_above": misses.weighted_mean(y > intervals[:, 1, 0], rows),
        "p_value": p_value,
        "falls_short": p_value < _SIGNIFICANCE,
        "verdict": _verdict(p_value, coverage, low, misses.alpha),
        "width": misses.weighted_mean(intervals[:, 1, 0] - intervals[:, 0, 0], rows),
        "interval_score": misses.weighted_mean(
            row_interval_scores(y, intervals, found.alpha), rows
        ),
        "rule": segment.rule,
    }


def audit_models(found: Evaluated, clusters: Labels | None, segments: Any) -> pd.DataFrame:
    """Test each model's intervals for undercoverage in segments (subsets) of the test rows.

    `segments` and the result are as in `audit_coverage`, but the column `model` is always present.
    """
    everything, *named = _named_segments(segments, found.X)
    features, reports = conditions.bin_features(found.X), []
    for name, intervals in found.intervals.items():
        misses = Miscoverage(~covered(found.y, intervals), float(found.alpha), clusters)
        # The tests allow for the sampling variation of the calibrated threshold. With a threshold
        # per group, a segment may lie within the smallest group, so its test uses that size.
        sizes = calibration_sizes(found.models[name])
        tested = _search_segments(
            [*features, *conditions.bin_intervals(intervals)], misses, min(sizes)
        )
        for segment, size in ((everything, sum(sizes)), *((each, min(sizes)) for each in named)):
            tested.append(
                (segment, misses.log_p_against_level(segment.rows, size) + segment.log_correction)
            )
        tested.sort(key=lambda each: each[1])
        reports += [{"model": name} | _report_row(*each, misses, found, name) for each in tested]
    report = pd.DataFrame(reports)
    report.attrs["confidence_level"] = found.level
    return report


def audit_coverage(
    models: Any,
    X: Table,
    y: ArrayLike,
    confidence_level: float | None = None,
    clusters: ArrayLike | None = None,
    *,
    segments: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
    groups: ArrayLike | None = None,
) -> pd.DataFrame:
    """Search for segments (subsets of test rows) whose coverage is below the confidence level.

    The search tries ranges, categories and missing values of each feature, ranges of the intervals'
    midpoint and width, and pairs of these conditions. It never bins by y, because even oracle
    intervals miss the extreme targets. If coverage holds in every segment, at most 5% of audits
    flag anything. Given a regressor, the tests allow for the sampling variation of its calibration.

    Parameters
    ----------
    models : regressor, array or dict
        A calibrated regressor, its intervals or its `predict_frame`, or a dict of those by name.
    X : table of shape (n_samples, n_features)
        The features of rows that were used neither to fit nor to calibrate.
    y : array-like of shape (n_samples,)
        Their targets.
    confidence_level : float, default=None
        The level to audit. None is the first model's level if known, or else 0.9.
    clusters : array-like of shape (n_samples,), default=None
        Cluster IDs, equal for dependent rows. Each cluster gets the same total weight.
    segments : dict or DataFrame, default=None
        Your own segments by name, each a boolean for each row. They may overlap, and are tested
        against the level alone.
    groups : array-like of shape (n_samples,), default=None
        Each row's group label, for models that were calibrated per group.

    Returns
    -------
    report : DataFrame
        A row for each `segment`, the one with the clearest shortfall first: `n_rows`, `coverage`
        with a 95% interval from `coverage_low` to `coverage_high`, the fractions of targets below
        and above their intervals (`missed_below`, `missed_above`), `p_value`, and `falls_short` if
        that is below 0.05. Only `p_value` is corrected for multiple testing. `verdict` is "falls
        short", "no shortfall found" or "too few rows to tell". `width` and `interval_score` are
        means. `rule(X)` gives the segment's mask on any rows, and is None unless the features
        alone define the segment. For a dict of models, the first column is `model`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mapie_uacqr import audit_coverage
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"town": rng.choice(["Lyon", "Nice"], 1000, p=[0.1, 0.9])})
    >>> y = rng.normal(0, np.where(X["town"] == "Lyon", 3, 1))
    >>> report = audit_coverage(np.tile([-1.7, 1.7], (1000, 1)), X, y)
    >>> report.loc[0, "segment"]
    'town = Lyon'
    """
    found = evaluate(models, X, require_targets(y), confidence_level, groups)
    check_index_order(found.X, {"clusters": clusters})
    report = audit_models(found, as_clusters(clusters, len(found.y)), segments)
    return report if isinstance(models, Mapping) else report.drop(columns="model")


def plot_audit(report: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the coverage of each audited subset of rows, with its 95% confidence interval.

    Each subset's marker shows its verdict.

    Parameters
    ----------
    report : DataFrame
        The result of `audit_coverage`, or some of its rows.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes that hold the plot.

    Examples
    --------
    >>> import numpy as np
    >>> from mapie_uacqr import audit_coverage, plot_audit
    >>> X = np.random.default_rng(0).uniform(0, 2, (1000, 1))
    >>> y = np.random.default_rng(1).normal(0, X[:, 0])
    >>> ax = plot_audit(audit_coverage(np.tile([-2, 2], (1000, 1)), X, y))
    """
    ax, positions = new_axes(ax), np.arange(len(report))
    # The table may lack the column `verdict`, for example if it was loaded from an old file.
    verdicts = report.get(
        "verdict", report["falls_short"].map({True: FALLS_SHORT, False: NO_SHORTFALL})
    )
    kinds = [
        (FALLS_SHORT, COLOURS[1], "D"),
        (TOO_FEW, "0.45", "s"),
        (NO_SHORTFALL, COLOURS[0], "o"),
    ]
    for label, colour, marker in kinds:
        if (selected := (verdicts == label).to_numpy()).any():
            rows = report[selected]
            ax.hlines(
                positions[selected], rows["coverage_low"], rows["coverage_high"], color=colour
            )
            ax.scatter(
                rows["coverage"], positions[selected], color=colour, marker=marker, label=label
            )
    if (level := report.attrs.get("confidence_level")) is not None:
        draw_level(ax.axvline, level)
    names = report["segment"] + " (n = " + report["n_rows"].astype(str) + ")"
    ax.set_yticks(
        positions, report["model"] + ": " + names if "model" in report else names, parse_math=False
    )
    ax.set(xlabel="coverage", ylim=(len(report) - 0.5, -0.5))
    add_legend(ax, **ABOVE)
    return ax
