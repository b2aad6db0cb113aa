"""Audit conditional coverage: find segments of the test rows where intervals cover too little.

A segment is a set of rows defined by conditions on one or two columns. Its miscoverage rate is
tested against the nominal rate with a one-sided binomial test, Bonferroni-corrected for the search
(see `evaluation.search.segments`).
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mapie_uacqr.data.tables.validation import (
    as_clusters,
    check_index_order,
    check_length,
    validate_X_y,
)
from mapie_uacqr.evaluation.drawing import (
    COLOURS,
    infer_confidence_level,
    intervals_by_name,
    new_axes,
)
from mapie_uacqr.evaluation.metrics import covered
from mapie_uacqr.evaluation.search import conditions
from mapie_uacqr.evaluation.search.segments import Miscoverage, Segment
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.settings import alphas_from_confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The family-wise significance level at which a subset of test rows is flagged as undercovered.
_SIGNIFICANCE = 0.05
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
    n_rows, named = X.shape[0], {"all rows": np.ones(X.shape[0], dtype=bool)}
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
    return [Segment(name, rows, len(named)) for name, rows in named.items()]


def _search_segments(
    columns: Sequence[conditions.BinnedColumn], misses: Miscoverage
) -> list[tuple[Segment, float]]:
    """Return the worst-covered subsets of test rows, each with its Bonferroni log p-value.

    A subset is defined by conditions on one or two columns, such as "age > 60". Each search uses
    only the rows outside all earlier subsets, so that near duplicates are not listed. A subset's
    p-value is the larger of two: one from all of its rows, and one from its rows outside the
    earlier subsets.
    """
    found: list[tuple[Segment, float]] = []
    remaining = np.ones(len(misses.missed), dtype=bool)
    while len(found) < _MAX_LISTED and (segment := misses.worst_segment(columns, remaining)):
        log_p_value = max(misses.log_p_value(segment), misses.log_p_value(segment, remaining))
        if log_p_value >= np.log(_SIGNIFICANCE) and len(found) >= _MIN_LISTED:
            break
        found.append((segment, log_p_value))
        remaining &= ~segment.rows
    return found


def _report_row(
    segment: Segment, log_p_value: float, misses: Miscoverage, y: Floats, intervals: Floats
) -> Params:
    """Return the coverage statistics of one subset of test rows, keyed by report column."""
    rows, count = segment.rows, misses.effective_sample_size(segment.rows)
    coverage = 1 - misses.weighted_fraction(misses.missed, rows)
    p_value = float(np.exp(min(log_p_value, 0)))
    n_hits, n_misses = count * coverage, count * (1 - coverage)
    return {
        "segment": segment.text,
        "n_rows": int(rows.sum()),
        "coverage": coverage,
        # `coverage_low` and `coverage_high` are a 95% Clopper-Pearson interval for the subset's
        # coverage. It uses the effective sample size, since rows of a cluster are dependent.
        "coverage_low": special.betaincinv(n_hits, n_misses + 1, 0.025) if n_hits > 0 else 0.0,
        "coverage_high": special.betaincinv(n_hits + 1, n_misses, 0.975) if n_misses > 0 else 1.0,
        "missed_below": misses.weighted_fraction(y < intervals[:, 0, 0], rows),
        "missed_above": misses.weighted_fraction(y > intervals[:, 1, 0], rows),
        "p_value": p_value,
        "falls_short": p_value < _SIGNIFICANCE,
    }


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
    flag anything.

    Parameters
    ----------
    models : regressor, array or dict
        A calibrated regressor or its intervals, or a dict of those by name, each audited alone.
    X : table of shape (n_samples, n_features)
        The features of rows that were used neither to fit nor to calibrate.
    y : array-like of shape (n_samples,)
        Their targets.
    confidence_level : float, default=None
        The nominal coverage to test against. None is the first model's level if known, or else 0.9.
    clusters : array-like of shape (n_samples,), default=None
        Cluster IDs, equal for dependent rows. Each cluster gets the same total weight.
    segments : dict or DataFrame, default=None
        Your own segments by name, each a boolean for each row. They may overlap.
    groups : array-like of shape (n_samples,), default=None
        Each row's group label, for models that were calibrated per group.

    Returns
    -------
    report : DataFrame
        A row for each `segment`, the one with the clearest shortfall first: `n_rows`, `coverage`
        with a 95% interval from `coverage_low` to `coverage_high`, the fractions of targets below
        and above their intervals (`missed_below`, `missed_above`), `p_value`, and `falls_short` if
        that is below 0.05. Only `p_value` is corrected for multiple testing. For a dict of models,
        the first column is `model`.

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
    X, y = validate_X_y(X, y)
    level = infer_confidence_level(models) if confidence_level is None else confidence_level
    alpha, *others = map(float, alphas_from_confidence(level))
    if others:
        raise ValueError("audit_coverage takes one confidence_level. Call it once for each.")
    check_index_order(X, {"clusters": clusters, "groups": groups})
    cluster_ids, named = as_clusters(clusters, len(y)), _named_segments(segments, X)
    features, reports = conditions.bin_features(X), {}
    for name, intervals in intervals_by_name(models, X, level, groups).items():
        if np.isnan(intervals).any():
            raise ValueError(f"The intervals of {name!r} contain NaN. Drop those rows.")
        misses = Miscoverage(~covered(y, intervals), alpha, cluster_ids)
        found = _search_segments([*features, *conditions.bin_intervals(intervals)], misses)
        found += [(segment, misses.log_p_value(segment)) for segment in named]
        found.sort(key=lambda each: each[1])
        reports[name] = pd.DataFrame([_report_row(*each, misses, y, intervals) for each in found])
    report = pd.concat(reports, names=["model", None])
    if isinstance(models, Mapping):
        report = report.reset_index("model")
    report = report.reset_index(drop=True)
    report.attrs["confidence_level"] = 1 - alpha
    return report


def plot_audit(report: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the coverage of each audited subset of rows, with its 95% confidence interval.

    Subsets whose coverage is significantly below the nominal level are marked.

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
    kinds = [(True, "falls short", COLOURS[1], "D"), (False, "not significant", COLOURS[0], "o")]
    for falls_short, label, colour, marker in kinds:
        if (selected := (report["falls_short"] == falls_short).to_numpy()).any():
            rows = report[selected]
            ax.hlines(
                positions[selected], rows["coverage_low"], rows["coverage_high"], color=colour
            )
            ax.scatter(
                rows["coverage"], positions[selected], color=colour, marker=marker, label=label
            )
    if (level := report.attrs.get("confidence_level")) is not None:
        ax.axvline(
            level, color="0.3", linewidth=1, linestyle=":", label=f"target ({100 * level:g}%)"
        )
    names = report["segment"] + " (n = " + report["n_rows"].astype(str) + ")"
    ax.set_yticks(positions, report["model"] + ": " + names if "model" in report else names)
    ax.set(xlabel="coverage", ylim=(len(report), -1))
    ax.legend()
    return ax
