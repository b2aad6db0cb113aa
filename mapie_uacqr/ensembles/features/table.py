"""Encode a table with numbers, dates, categories and missing values as a numeric matrix.

Categorical features are target-encoded. Standardized y is modelled as a linear function of the
numeric features plus a random effect for each category, and each category is replaced by its
estimated effect. A training row gets the effects estimated without its fold, so that its own y does
not leak into its features.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.base import TransformerMixin
from sklearn.pipeline import make_pipeline

from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.containers import as_floats, as_table, holds_numbers, take_rows
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.reader import TableReader, TableValues
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.features.targets import robust_scaling, round_standardized
from mapie_uacqr.storage.format import Stored, StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.jobs import Chunks, map_chunks

#: Besides being target-encoded, up to this many of a column's most frequent categories get a 0/1
#: indicator column. More make the matrix wide and the fits slow, and fewer make interactions with a
#: category harder to learn.
_MAX_INDICATORS = 16
#: A category gets an indicator column only if it occurs in at least this many rows, or clusters if
#: there are clusters. A lower limit lets models overfit rare categories, and a higher one leaves
#: common categories with only their target encoding.
_MIN_INDICATOR_COUNT = 20
#: A category is encoded by its estimated effect on y, in standard deviations of y, times this
#: factor, which gives it a spread like that of a standardized numeric feature. If the factor is too
#: small, ridge and distance-based models ignore the categories, and if it is too large the
#: categories dominate distances.
_EFFECT_WEIGHT = 3
#: The number of backfitting iterations in estimating each category's effect on y. Too few leave the
#: effects of correlated columns unconverged, and more cost time.
_BACKFITTING_ITERATIONS = 8


def _shrunk_means(codes: Ints, size: int, residuals: Floats, weights: Floats) -> Floats:
    """Return each category's random effect: its weighted mean residual, shrunk towards zero.

    A category with total weight w is shrunk by w / (w + within / between), where the within- and
    between-category variances are method-of-moments estimates. All effects are zero if the
    between-category variance is not positive or cannot be estimated. The result has shape (size,).
    """
    mass = np.bincount(codes, weights, size)
    means = np.bincount(codes, weights * residuals, size) / np.maximum(mass, 1e-300)
    n_categories, total = np.count_nonzero(mass), mass.sum()
    if n_categories < 2 or len(codes) <= n_categories:
        return np.zeros(size)
    within = weights @ (residuals - means[codes]) ** 2 / (len(codes) - n_categories)
    between = (mass @ means**2 - n_categories * within) / total
    return means * mass / np.maximum(mass + within / between, 1e-300) if between > 0 else 0 * means


def _fit_category_effects(
    numbers: Floats, categories: list[Ints], sizes: list[int], y: Floats, weights: Floats
) -> list[Floats]:
    """Fit y as a linear model in `numbers` plus a random effect for each category, by backfitting.

    `categories` holds the codes of each categorical column, and `sizes` the number of possible
    codes in each. Return one array of effects for each categorical column, indexed by code.
    """
    design = np.column_stack([np.ones(len(y)), numbers])
    weighted = design * weights[:, None]
    factor = linalg.cho_factor(weighted.T @ design + np.eye(design.shape[1]))
    effects, residuals = [np.zeros(size) for size in sizes], y.copy()
    for _ in range(_BACKFITTING_ITERATIONS):
        residuals -= design @ linalg.cho_solve(factor, weighted.T @ residuals)
        for j, codes in enumerate(categories):
            residuals += effects[j][codes]
            effects[j] = _shrunk_means(codes, sizes[j], residuals, weights)
            residuals -= effects[j][codes]
    return effects


def _column_scales(columns: Any) -> Floats:
    """Return each column's standard deviation, or infinity to scale a constant column to zero."""
    return np.where((columns != columns[0]).any(axis=0), columns.std(axis=0), np.inf)


@dataclass(frozen=True)
class Imputation(Stored, stored_as="Completion"):
    """Median imputation of numeric features, with missing-value indicators and standardization."""

    #: The training median of each column, or 0 for a column without any observed value.
    medians: Floats
    #: The positions of the columns that had missing values in training. Each gets an indicator.
    incomplete_columns: Ints
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0
    #: Standardized values are clipped to plus or minus this bound. A much larger bound risks
    #: overflow in the models, and a small one would distort real values.
    max_abs_value: float = 1e6

    @classmethod
    def fit(cls, numbers: Floats) -> "Imputation":
        """Estimate the medians, means and standard deviations of columns that may have NaNs.

        A few columns are processed at a time, which bounds the memory used on a long table.
        """
        incomplete = np.flatnonzero(np.isnan(numbers).any(axis=0))
        n_blocks = 1 + numbers.size // 2**21
        medians, centres, scales = [], [], []
        for block in np.array_split(numbers, n_blocks, axis=1):
            is_missing, block_medians = np.isnan(block), np.median(block, axis=0)
            for column in np.flatnonzero(is_missing.any(axis=0)):
                known = block[~is_missing[:, column], column]
                block_medians[column] = np.median(known) if len(known) else 0.0
            filled = np.where(is_missing, block_medians, block)
            medians.append(block_medians)
            centres.append(filled.mean(axis=0))
            scales.append(_column_scales(filled))
        indicators = np.isnan(numbers[:, incomplete])
        centre = np.concatenate([*centres, indicators.mean(axis=0)])
        scale = np.concatenate([*scales, _column_scales(indicators)])
        return cls(np.concatenate(medians), incomplete, centre, scale)

    def transform(self, numbers: Floats) -> Floats:
        """Return the imputed columns, then the missing-value indicators, all standardized."""
        is_missing = np.isnan(numbers)
        filled = np.hstack(
            [np.where(is_missing, self.medians, numbers), is_missing[:, self.incomplete_columns]]
        )
        return np.clip((filled - self.centre) / self.scale, -self.max_abs_value, self.max_abs_value)


class TableFeatures(TransformerMixin, StoredEstimator, stored_as="TableFeatures"):
    """A transformer that encodes any table as a numeric matrix, target-encoding its categories.

    The output starts with the numeric features, including those derived from dates, and their
    missing-value indicators. Each categorical column then contributes indicators of its common
    categories, and one column with the category's estimated effect on y. If there are categorical
    columns, the last column is the standard deviation of the effects that could not be estimated
    because the row's category was unseen, and is zero if all were seen.

    For a category without an indicator, a training row's effect is estimated from the other folds,
    so it does not depend on that row's own y.

    Parameters
    ----------
    complete : bool, default=True
        Whether to impute missing numbers, add their indicators, and standardize. Otherwise the
        numeric features are passed through unchanged.
    strict : bool, default=True
        Whether to reject malformed X. Use False when a model of the user's also reads X, and
        so decides what X may hold.
    indicators : bool, default=True
        If False, a categorical column contributes only its effect, and the last column is left
        out. That suits an unpenalized linear model.
    """

    #: Whether the categories of new rows are target-encoded with one fold of the training rows left
    #: out, as those of training rows are. Otherwise the encoding uses all training rows.
    by_fold_ = False

    def __init__(self, complete: bool = True, strict: bool = True, indicators: bool = True) -> None:
        self.complete = complete
        self.strict = strict
        self.indicators = indicators

    def fit(self, X: Table, y: Floats) -> "TableFeatures":
        """Learn the column types, the imputation and each category's effect on y. Return self."""
        return self.fit_sample(Sample(X, y))

    def fit_transform(self, X: Table, y: Floats) -> Floats:
        """Fit, and return X as a numeric matrix, with its categories target-encoded out-of-fold."""
        return self.fit(X, y).transform_training(X, np.arange(len(y)))

    def fit_sample(self, sample: Sample, folds: Ints | None = None) -> "TableFeatures":
        """Fit to a sample that may have weights and clusters, and return self.

        `folds` gives each row's fold: a training row's categories are target-encoded from the other
        folds. By default, up to five folds of whole clusters are drawn.
        """
        X = sample.X
        if self.strict and (len(X.shape) != 2 or X.shape[1] == 0):
            raise ValueError(
                f"Found array with 0 feature(s) (shape={X.shape}) while a minimum of 1 is "
                "required. Reshape your data to one row per sample and one column per feature."
            )
        self.reader_ = TableReader.fit(X, self.strict)
        content = self.reader_.read(X, self.reader_.parse_and_warn(X))
        numbers, categories = content.numbers, content.category_codes
        self.imputation_ = Imputation.fit(numbers) if self.complete or categories else None
        #: For each categorical column, an array of shape (n_folds + 1, n_categories + 1, 2). It
        #: holds each category's effect on y, estimated without each fold and then from all rows,
        #: and a variance that is zero unless the category is absent from the rows used.
        self.effects_: list[Floats] = []
        #: For each categorical column, the codes of the categories that have an indicator column.
        self.indicator_codes_: list[Ints] = []
        self.folds_, self.effect_weight_ = None, _EFFECT_WEIGHT
        if self.imputation_ is not None and categories:
            splitter = Splitter.from_clusters(sample.n_rows, sample.clusters)
            self.folds_ = splitter.folds(min(5, splitter.n_clusters), 0) if folds is None else folds
            self._fit_effects(
                Sample(self.imputation_.transform(numbers), sample.y, sample.weights),
                categories,
                self.folds_,
                splitter,
            )
        return self

    def _fit_effects(
        self, numbers: Sample, categories: list[Ints], folds: Ints, splitter: Splitter
    ) -> None:
        """Estimate each category's effect on y, and choose the categories that get a 0/1 column.

        `effects_[column][fold, code]` holds two numbers estimated without that fold: the category's
        effect, and a variance. The variance is zero if the category occurs in the other folds, and
        otherwise is the variance of the effects across their rows. Fold -1 uses all training rows,
        and code -1 stands for an unseen category.
        """
        target = round_standardized(robust_scaling(numbers.y).forward(winsorized(numbers.y)))
        weights = np.ones(len(target)) if numbers.weights is None else numbers.weights
        sizes = [
            len(kind.levels) + 1
            for kind in self.reader_.column_types
            if isinstance(kind, Categories)
        ]
        categories = [codes % size for codes, size in zip(categories, sizes, strict=True)]
        tables: list[list[Floats]] = [[] for _ in categories]
        for rows in [*(folds != fold for fold in range(folds.max() + 1)), slice(None)]:
            training_codes = [codes[rows] for codes in categories]
            effects = _fit_category_effects(
                numbers.X[rows], training_codes, sizes, target[rows], weights[rows]
            )
            for table, effect, codes in zip(tables, effects, training_codes, strict=True):
                unknown = np.bincount(codes, minlength=len(effect)) == 0
                table.append(np.column_stack([effect, unknown * effect[codes].var()]))
        self.effects_ = [np.array(table) for table in tables]
        for by_fold, codes in zip(self.effects_, categories, strict=True):
            counts = splitter.count_clusters_per_code(codes, by_fold.shape[1])[:-1][
                :_MAX_INDICATORS
            ]
            common = np.flatnonzero((counts >= _MIN_INDICATOR_COUNT) & self.indicators)
            self.indicator_codes_.append(common)
            # A category that has a 0/1 indicator column gets the same target encoding in all folds.
            # Otherwise a model could combine the indicator with the out-of-fold encoding to recover
            # the fold's own mean of y.
            by_fold[:, common] = by_fold[-1, common]

    def _assemble(self, content: TableValues, rows: Ints | None) -> Floats:
        """Return the numeric matrix for a table's parsed numbers and category codes.

        For training rows, `rows` gives their positions in the training set, so that their
        categories are target-encoded out-of-fold. For new rows it is None.
        """
        numbers, categories = content.numbers, content.category_codes
        parts = [
            self.imputation_.transform(numbers) if self.complete and self.imputation_ else numbers
        ]
        fold: Any = -1
        if categories and self.folds_ is not None and rows is not None:
            fold = self.folds_[rows]
        elif categories and self.by_fold_:
            # Encode a new row's categories by their effects on y estimated without one training
            # fold, as training rows are encoded, so that the two are comparable. Any fold will do.
            # Deriving it from the row's category codes keeps the result independent of the other
            # rows being predicted.
            fold = np.sum(categories, axis=0) % (len(self.effects_[0]) - 1)
        unseen_variance = np.zeros(len(numbers))
        for codes, table, common in zip(
            categories, self.effects_, self.indicator_codes_, strict=True
        ):
            effect, variance = table[fold, codes].T
            parts += [codes[:, None] == common, self.effect_weight_ * effect[:, None]]
            unseen_variance += variance
        if categories and self.indicators:
            parts.append(np.sqrt(unseen_variance)[:, None])
        features = np.hstack(parts, dtype=np.float64)
        return features if features.shape[1] else np.zeros((len(features), 1))

    @property
    def n_numbers(self) -> int:
        """The number of leading output columns that hold numeric features, without indicators."""
        return 0 if self.imputation_ is None else len(self.imputation_.medians)

    def category_codes(self, batch: Batch) -> list[Ints]:
        """Return the rows' integer codes in each categorical column; -1 is an unseen category."""
        return self.reader_.read(batch.X, batch.parsed).category_codes

    def non_indicator_columns(self, n_features: int) -> Ints:
        """Return the positions of the output columns that are not indicators of a category."""
        is_effect = [
            kept for common in self.indicator_codes_ for kept in [False] * len(common) + [True]
        ]
        kept = np.ones(n_features, dtype=bool)
        kept[n_features - 1 - len(is_effect) : -1] = is_effect
        return np.flatnonzero(kept)

    def transform(self, X: Table) -> Floats:
        """Return the feature matrix of new rows: shape (n_rows, n_features)."""
        return self.transform_batch(Batch(as_table(X)))

    def transform_training(self, X: Table, rows: Ints) -> Floats:
        """Return training rows as a numeric matrix, with categories target-encoded out-of-fold.

        Row i of `X` is the row at position `rows[i]` of the training set.
        """

        def encode(part: slice) -> Floats:
            return self.transform_batch(Batch(take_rows(X, part)), rows[part])

        width = encode(slice(1)).shape[1]
        return map_chunks(encode, Chunks(len(rows), width), out=np.empty((len(rows), width)))

    def transform_batch(self, batch: Batch, training_rows: Ints | None = None) -> Floats:
        """Return the rows of `batch` as a numeric matrix: shape (n_rows, n_features).

        If they are training rows, `training_rows` gives their positions in the training set, and
        their categories are target-encoded out-of-fold.
        """
        return self._assemble(self.reader_.read(batch.X, batch.parsed), training_rows)


def with_table_features(model: Any, X: Table) -> Any:
    """Return `model` if X is sparse or numeric without NaNs, else a Pipeline that encodes X."""
    if sparse.issparse(X) or (holds_numbers(X) and not np.isnan(as_floats(X)).any()):
        return model
    return make_pipeline(TableFeatures(indicators=False), model)
