"""The result of a comparison: its runs, their summary, and a readable table."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr.storage.format import Stored

#: The heading of each built-in metric in printed tables and in plots.
HEADINGS = {
    "coverage": "coverage",
    "width": "width",
    "interval_score": "interval score",
    "correlation": "|corr|",
    "worst_third": "worst third",
    "worst_segment": "worst segment",
    "worst_group": "worst group",
    "seconds": "seconds",
}
#: The columns of a comparison's per-split results that say what was run, and are not metrics.
NON_METRIC_COLUMNS = ("repeat", "method", "params")
#: The p-value below which two methods' interval scores are said to differ significantly.
_SIGNIFICANCE = 0.05


def _corrected_p_value(differences: pd.Series, test_ratio: float) -> float:
    """Return the two-sided p-value of the corrected resampled t-test (Nadeau and Bengio, 2003).

    `differences` holds the difference between two methods' scores in each of J repeats. The repeats
    share rows, so the variance of the mean difference is estimated as s² (1/J + `test_ratio`),
    where s² is the sample variance and `test_ratio` is the number of test rows over the number of
    other rows.
    """
    if len(differences) < 2 or not np.isfinite(differences).all():
        return np.nan
    error = differences.std() * np.sqrt(1 / len(differences) + test_ratio)
    if error == 0:
        return float(differences.mean() == 0)
    return float(2 * stats.t.sf(abs(differences.mean() / error), len(differences) - 1))


def metric_columns(runs: pd.DataFrame) -> list[str]:
    """Return the names of the metric columns in a comparison's table of per-split results."""
    return [name for name in runs.select_dtypes("number") if name not in NON_METRIC_COLUMNS]


def _format_mean_and_error(means: pd.Series, errors: pd.Series) -> list[str]:
    """Return one metric's table cells, as "mean (standard error)".

    Widths, interval scores and the user's metrics get about four significant digits, whatever their
    units. The other metrics get three decimals.
    """
    largest = means[np.isfinite(means)].abs().max()
    digits = int(np.floor(np.log10(largest))) if largest > 0 else 0
    style = f".{max(3 - digits, 0) if digits != -1 else 3}f" if -5 < digits < 9 else ".3g"
    style = ".3f" if means.name in HEADINGS.keys() - {"width", "interval_score"} else style
    return [
        f"{mean:{style}}" + (f" ({error:{style}})" if np.isfinite(error) else "")
        for mean, error in zip(means, errors, strict=True)
    ]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Stored, stored_as="Comparison"):
    """What `compare_methods` measured. It prints as a table, in a terminal or a notebook.

    Attributes
    ----------
    runs : DataFrame
        A row for each repeat and method: `coverage`, `width`, `interval_score`, `correlation`
        (absolute, of width and coverage), `worst_third` (the lowest coverage among the
        narrow, middle and wide intervals), `worst_segment` (the coverage of the worst segment,
        found on one half of the test rows and measured on the other), `worst_group` if there are
        groups, the user's `metrics`, the `seconds` to fit, calibrate and predict, and the `params`
        that the method selected from `param_grid`.
    confidence_level : float
        The confidence level of the intervals.
    test_ratio : float
        The number of test rows over the number of other rows, used in the corrected t-test.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import compare_methods
    >>> X, y = load_diabetes(return_X_y=True)
    >>> result = compare_methods(X[:100], y[:100], n_repeats=2, verbose=0)
    >>> result.best == result.summary["interval_score"].idxmin()
    True
    """

    runs: pd.DataFrame
    confidence_level: float
    test_ratio: float = 0.25

    @property
    def best(self) -> str:
        """The method with the lowest mean interval score."""
        return self.runs.groupby("method", sort=False)["interval_score"].mean().idxmin()

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each method: the mean of each metric, and its standard error (`_se`).

        `p_value` comes from a corrected resampled t-test of the method's interval score against the
        best method's. The best method's row holds the largest of those p-values. `significant` is
        `p_value < 0.05`.
        """
        by_method, summary = self.runs.groupby("method", sort=False), pd.DataFrame()
        for name in metric_columns(self.runs):
            summary[name], summary[f"{name}_se"] = by_method[name].mean(), by_method[name].sem()
        scores = self.runs.pivot(index="repeat", columns="method", values="interval_score")
        others = scores.drop(columns=self.best)
        p_values = pd.Series(
            {
                name: _corrected_p_value(others[name] - scores[self.best], self.test_ratio)
                for name in others
            },
            dtype=float,
        )
        summary["p_value"] = p_values.reindex(summary.index)
        summary.loc[self.best, "p_value"] = p_values.max(skipna=False)
        summary["significant"] = summary["p_value"] < _SIGNIFICANCE
        return summary

    def _table(self) -> pd.DataFrame:
        summary = self.summary
        columns = {
            HEADINGS.get(name, name): _format_mean_and_error(summary[name], summary[f"{name}_se"])
            for name in metric_columns(self.runs)
        }
        return pd.DataFrame(columns, index=summary.index.rename(None))

    def _title(self) -> str:
        n_repeats = self.runs["repeat"].nunique()
        runs = "one run" if n_repeats == 1 else f"mean (standard error) of {n_repeats} runs"
        return f"{100 * self.confidence_level:g}% intervals: {runs}"

    def _verdict(self) -> str:
        """Return a sentence on which method has the best interval score, and how clearly."""
        row, verdict = self.summary.loc[self.best], f"Lowest interval score: {self.best}."
        if np.isnan(row["p_value"]):
            return verdict
        word = "significant" if row["significant"] else "not significant"
        return f"{verdict} Its lead is {word} (corrected t-test, p = {row['p_value']:.2g})."

    def __repr__(self) -> str:
        return f"{self._title()}\n{self._table().to_string()}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        title, verdict = html.escape(self._title()), html.escape(self._verdict())
        return f"<p>{title}</p>{self._table().to_html()}<p>{verdict}</p>"
