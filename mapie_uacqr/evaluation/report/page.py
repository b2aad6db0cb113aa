"""`interval_report`: one self-contained page that compares models, for a reviewer."""

import base64
import io
import platform
import warnings
from collections.abc import Mapping
from importlib import import_module, resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.data.tables.validation import as_clusters, check_index_order, require_targets
from mapie_uacqr.evaluation.audit import audit_models, plot_audit
from mapie_uacqr.evaluation.inputs import Evaluated, evaluate
from mapie_uacqr.evaluation.plots.coverage import draw_coverage
from mapie_uacqr.evaluation.plots.drawing import ABOVE, add_legend, new_axes, quantile_bins, styles
from mapie_uacqr.evaluation.report.checks import compare_models, run_checks
from mapie_uacqr.evaluation.report.guarantees import describe
from mapie_uacqr.utils.aliases import Labels, Table
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.user_warnings import collect_warnings, preserve_warning_filters, warn_user

#: The libraries whose versions the page records.
_LIBRARIES = ("mapie_uacqr", "mapie", "sklearn", "numpy", "scipy", "pandas")
#: A plot shortens a segment's name to this many characters, to leave room for the data.
_MAX_LABEL_LENGTH = 50


def _new_figure(height: float) -> Any:
    """Return a figure as wide as the page, which pyplot neither keeps nor shows."""
    figure = import_extra("matplotlib.figure", "plot").Figure
    return figure(figsize=(8.5, height), layout="constrained")


def _as_data_url(figure: Any) -> str:
    """Return the figure as an SVG image within a URL."""
    # Leave the text for the browser to draw, since matplotlib's fonts lack some writing systems.
    settings = import_extra("matplotlib", "plot").rc_context({"svg.fonttype": "none"})
    with settings, preserve_warning_filters(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _draw_segments(segments: pd.DataFrame) -> str:
    """Draw one model's segments, each with the confidence interval of its coverage."""
    figure, names = _new_figure(0.9 + 0.25 * len(segments)), segments["segment"]
    short = names.where(names.str.len() <= _MAX_LABEL_LENGTH, names.str[:_MAX_LABEL_LENGTH] + "…")
    plot_audit(segments.drop(columns="model").assign(segment=short), ax=figure.subplots())
    return _as_data_url(figure)


def _draw_along_predictions(found: Evaluated, clusters: Labels | None) -> str | None:
    """Plot each model's coverage and mean width by decile of the first model's interval midpoints.

    Return the image as a data URL, or None if the finite midpoints are all equal.
    """
    lower, upper = next(iter(found.intervals.values()))[:, :, 0].T
    is_finite = np.isfinite(lower) & np.isfinite(upper)
    middles = np.add(lower, upper, out=np.full(len(lower), np.nan), where=is_finite) / 2
    if len(np.unique(middles[is_finite])) < 2:
        return None
    bins, centres = quantile_bins(middles, 10)
    figure, positions = _new_figure(4.4), np.arange(len(bins), dtype=float)
    top, bottom = map(new_axes, figure.subplots(2, sharex=True))
    draw_coverage(top, found, bins, positions, clusters=clusters)
    add_legend(top, **ABOVE)
    for intervals, (colour, dash, marker) in zip(found.intervals.values(), styles(), strict=False):
        widths = [np.mean(intervals[rows, 1, 0] - intervals[rows, 0, 0]) for rows in bins]
        bottom.plot(positions, widths, color=colour, linestyle=dash, marker=marker)
    bottom.set_xticks(positions, map(_format_number, centres))
    bottom.yaxis.set_major_formatter(lambda value, _: _format_number(value))
    bottom.set(xlabel="the middle of the first model's interval", ylabel="mean width", ylim=0)
    return _as_data_url(figure)


def _format_number(value: float, sign: str = "") -> str:
    """Format a number to four significant digits, or as an integer from 1,000 up to 10^12."""
    if not np.isfinite(value):
        return "not defined" if np.isnan(value) else "infinite"
    return f"{value:{sign},.0f}" if 1000 <= abs(value) < 1e12 else f"{value:{sign}.4g}"


class IntervalReport:
    """The result of `interval_report`, which a notebook displays as an HTML page.

    Attributes
    ----------
    checks : DataFrame
        A row for each `model` and `check`. `result` is "passed", "failed" or "inconclusive", and
        `reason` says why in a sentence.
    summary : DataFrame
        A row for each `model` and `measure`: its `value`, and its paired `difference` from the
        first model, with a 95% confidence interval from `difference_low` to `difference_high`.
    segments : DataFrame
        The table of `audit_coverage`, with the column `model`.

    Examples
    --------
    >>> import numpy as np
    >>> from mapie_uacqr import interval_report
    >>> X, y = np.random.default_rng(0).normal(size=(2, 1000))
    >>> report = interval_report(np.tile([-1, 1], (1000, 1)), X[:, None], y)
    >>> report.checks.loc[0, ["check", "result"]].tolist()
    ['overall coverage', 'failed']
    """

    def __init__(
        self, checks: pd.DataFrame, summary: pd.DataFrame, segments: pd.DataFrame, page: str
    ) -> None:
        self.checks, self.summary, self.segments, self._page = checks, summary, segments, page

    def save(self, path: str | PathLike[str]) -> None:
        """Write the report as one HTML file, which needs neither scripts nor a network.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        Path(path).write_text(self._page, encoding="utf-8")

    def _repr_html_(self) -> str:
        # The page's styles apply only within its own element, so they leave the notebook alone.
        return self._page

    def __repr__(self) -> str:
        rows = self.checks.itertuples()
        return "\n".join(f"{row.model}, {row.check}: {row.result}. {row.reason}" for row in rows)


def interval_report(
    models: Any,
    X: Table,
    y: ArrayLike,
    confidence_level: float | None = None,
    clusters: ArrayLike | None = None,
    *,
    segments: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
    groups: ArrayLike | None = None,
) -> IntervalReport:
    """Check and compare models on test rows, in a page for a reviewer. It needs the extra `plot`.

    Parameters
    ----------
    models : regressor, array or dict
        As in `audit_coverage`. The others are compared with the first.
    X, y : table, and array-like of shape (n_samples,)
        Rows that were used neither to fit nor to calibrate.
    confidence_level, clusters, segments, groups : optional
        As in `audit_coverage`.

    Returns
    -------
    report : IntervalReport
        The page, and its tables as data frames.

    Examples
    --------
    >>> import numpy as np
    >>> from mapie_uacqr import interval_report
    >>> X, y = np.random.default_rng(0).normal(size=(2, 1000))
    >>> models = {"old": np.tile([-1, 1], (1000, 1)), "new": np.tile([-1.7, 1.7], (1000, 1))}
    >>> checks = interval_report(models, X[:, None], y).checks
    >>> checks.loc[checks["result"] == "failed", "model"].unique().tolist()
    ['old']
    """
    jinja2 = import_extra("jinja2", "plot")
    # The reviewer must see the warnings too, such as that these were training rows.
    with collect_warnings() as messages:
        found = evaluate(models, X, require_targets(y), confidence_level, groups)
        check_index_order(found.X, {"clusters": clusters})
        cluster_ids = as_clusters(clusters, len(found.y))
        audit = audit_models(found, cluster_ids, segments)
    for message in dict.fromkeys(messages):
        warn_user(message)
    own_names = set() if segments is None else set(map(str, segments))
    if "all rows" in own_names:
        raise ValueError(
            "The report checks the overall coverage under the name 'all rows'. Give your segment "
            "another name."
        )
    checks = run_checks(found, audit, cluster_ids, own_names)
    summary = compare_models(found, cluster_ids)
    sections = [
        {
            "name": name,
            "checks": checks[checks["model"] == name].to_dict("records"),
            "measures": summary[summary["model"] == name].to_dict("records"),
            "segments": (own := audit[audit["model"] == name]).to_dict("records"),
            "picture": _draw_segments(own),
            "guarantee": describe(model, found.level),
        }
        for name, model in found.models.items()
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = _format_number
    template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        models=sections,
        level=found.level,
        target=getattr(y, "name", None),
        n_rows=len(found.y),
        n_clusters=None if cluster_ids is None else pd.Series(cluster_ids).nunique(),
        warnings=dict.fromkeys(messages),
        along_predictions=_draw_along_predictions(found, cluster_ids),
        versions={"Python": platform.python_version()}
        | {name: import_module(name).__version__ for name in _LIBRARIES},
    )
    return IntervalReport(checks, summary, audit, page)
