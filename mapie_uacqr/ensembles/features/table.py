"""Any table as a matrix of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.base import TransformerMixin
from sklearn.pipeline import make_pipeline

from mapie_uacqr.data.column_types.categories import Labels
from mapie_uacqr.data.containers import as_floats, as_table, holds_numbers, take_rows
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.reader import Content, TableReader
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.features.targets import rounded, scaling_of
from mapie_uacqr.storage.format import Stored, StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.jobs import Chunks, map_chunks

#: This many labels of a column get an indicator, if this many rows or clusters have them.
_INDICATORS = 16
_COMMON = 20
#: An effect is in standard deviations of y. This factor gives it the spread of a number's column.
_EFFECT_WEIGHT = 3
_SWEEPS = 8


def _shrunk_means(codes: Ints, size: int, residuals: Floats, weights: Floats) -> Floats:
    """Pull each level's mean towards zero by as much as noise explains it: a random effect."""
    mass = np.bincount(codes, weights, size)
    means = np.bincount(codes, weights * residuals, size) / np.maximum(mass, 1e-300)
    n_levels, total = np.count_nonzero(mass), mass.sum()
    if n_levels < 2 or len(codes) <= n_levels:
        return np.zeros(size)
    noise = weights @ (residuals - means[codes]) ** 2 / (len(codes) - n_levels)
    signal = (mass @ means**2 - n_levels * noise) / total
    return means * mass / np.maximum(mass + noise / signal, 1e-300) if signal > 0 else 0 * means


def _label_effects(
    numbers: Floats, labels: list[Ints], sizes: list[int], y: Floats, weights: Floats
) -> list[Floats]:
    """Fit y as a line in the standardized numbers plus an effect for each label, by backfitting."""
    design = np.column_stack([np.ones(len(y)), numbers])
    weighted = design * weights[:, None]
    factor = linalg.cho_factor(weighted.T @ design + np.eye(design.shape[1]))
    effects, residuals = [np.zeros(size) for size in sizes], y.copy()
    for _ in range(_SWEEPS):
        residuals -= design @ linalg.cho_solve(factor, weighted.T @ residuals)
        for j, codes in enumerate(labels):
            residuals += effects[j][codes]
            effects[j] = _shrunk_means(codes, sizes[j], residuals, weights)
            residuals -= effects[j][codes]
    return effects


def _scale_of(columns: Any) -> Floats:
    """Return each standard deviation. That of a constant is infinite, so that it reads as zero."""
    return np.where((columns != columns[0]).any(axis=0), columns.std(axis=0), np.inf)


@dataclass(frozen=True)
class Completion(Stored, stored_as="Completion"):
    """Fill gaps with the median, mark them, and standardize."""

    medians: Floats
    gappy: Ints
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0
    far_out: float = 1e6

    @classmethod
    def of(cls, numbers: Floats) -> "Completion":
        """Work on a few columns at a time, which bounds the copies of a long table."""
        gappy, n_blocks = np.flatnonzero(np.isnan(numbers).any(axis=0)), 1 + numbers.size // 2**21
        medians, centres, scales = [], [], []
        for block in np.array_split(numbers, n_blocks, axis=1):
            gaps, own = np.isnan(block), np.median(block, axis=0)
            for column in np.flatnonzero(gaps.any(axis=0)):
                known = block[~gaps[:, column], column]
                own[column] = np.median(known) if len(known) else 0.0
            filled = np.where(gaps, own, block)
            medians.append(own)
            centres.append(filled.mean(axis=0))
            scales.append(_scale_of(filled))
        marks = np.isnan(numbers[:, gappy])
        centre = np.concatenate([*centres, marks.mean(axis=0)])
        scale = np.concatenate([*scales, _scale_of(marks)])
        return cls(np.concatenate(medians), gappy, centre, scale)

    def apply(self, numbers: Floats) -> Floats:
        gaps = np.isnan(numbers)
        filled = np.hstack([np.where(gaps, self.medians, numbers), gaps[:, self.gappy]])
        return np.clip((filled - self.centre) / self.scale, -self.far_out, self.far_out)


class TableFeatures(TransformerMixin, StoredEstimator, stored_as="TableFeatures"):
    """Numbers and dates, and for each label its effect on the target.

    A rare label's effect in a training row comes from the other folds, so it does not hold that
    row's own target. With labels, the last column is the spread of the effects of unknown ones.

    Parameters
    ----------
    complete : bool, default=True
        Fill and mark the gaps, and standardize. Otherwise numbers stay as they are.
    strict : bool, default=True
        Whether no other model reads X: see `TableReader`.
    indicators : bool, default=True
        If False, labels have only their effects, which suits a line without a penalty.
    """

    #: Whether new rows get the effects of a fold too, and not those of all rows.
    by_fold_ = False

    def __init__(self, complete: bool = True, strict: bool = True, indicators: bool = True) -> None:
        self.complete = complete
        self.strict = strict
        self.indicators = indicators

    def fit(self, X: Table, y: Floats) -> "TableFeatures":
        """Learn the columns and the effects."""
        return self.learn(Sample(X, y))

    def fit_transform(self, X: Table, y: Floats) -> Floats:
        """Fit, and return the training rows' features."""
        return self.fit(X, y).of_training(X, np.arange(len(y)))

    def learn(self, sample: Sample, folds: Ints | None = None) -> "TableFeatures":
        """Fit with these folds, or else with five."""
        X = sample.X
        if self.strict and (len(X.shape) != 2 or X.shape[1] == 0):
            raise ValueError(
                f"Found array with 0 feature(s) (shape={X.shape}) while a minimum of 1 is "
                "required. Reshape your data to one row per sample and one column per feature."
            )
        self.reader_ = TableReader.of(X, self.strict)
        content = self.reader_.read(X, self.reader_.review(X))
        numbers, labels = content.numbers, content.labels
        self.completion_ = Completion.of(numbers) if self.complete or labels else None
        #: For each label column, shape (n_folds + 1, n_levels + 1, 2): see `_fit_effects`.
        self.effects_: list[Floats] = []
        #: For each label column, the labels that have an indicator.
        self.common_: list[Ints] = []
        self.folds_, self.effect_weight_ = None, _EFFECT_WEIGHT
        if self.completion_ is not None and labels:
            splitter = Splitter.of(sample.n_rows, sample.clusters)
            self.folds_ = splitter.folds(min(5, splitter.n_clusters), 0) if folds is None else folds
            self._fit_effects(
                Sample(self.completion_.apply(numbers), sample.y, sample.weights),
                labels,
                self.folds_,
                splitter,
            )
        return self

    def _fit_effects(
        self, numbers: Sample, labels: list[Ints], folds: Ints, splitter: Splitter
    ) -> None:
        """Tabulate each label's effect and doubt without each fold, and last for new rows."""
        target = rounded(scaling_of(numbers.y).forward(winsorized(numbers.y)))
        weights = np.ones(len(target)) if numbers.weights is None else numbers.weights
        sizes = [len(kind.levels) + 1 for kind in self.reader_.kinds if isinstance(kind, Labels)]
        labels = [codes % size for codes, size in zip(labels, sizes, strict=True)]
        tables: list[list[Floats]] = [[] for _ in labels]
        for rows in [*(folds != fold for fold in range(folds.max() + 1)), slice(None)]:
            own = [codes[rows] for codes in labels]
            effects = _label_effects(numbers.X[rows], own, sizes, target[rows], weights[rows])
            for table, effect, codes in zip(tables, effects, own, strict=True):
                unknown = np.bincount(codes, minlength=len(effect)) == 0
                table.append(np.column_stack([effect, unknown * effect[codes].var()]))
        self.effects_ = [np.array(table) for table in tables]
        for by_fold, codes in zip(self.effects_, labels, strict=True):
            counts = splitter.clusters_with(codes, by_fold.shape[1])[:-1][:_INDICATORS]
            self.common_.append(common := np.flatnonzero((counts >= _COMMON) & self.indicators))
            # Beside an indicator, an effect that varied by fold would give that fold's mean away.
            by_fold[:, common] = by_fold[-1, common]

    def _assemble(self, content: Content, rows: Ints | None) -> Floats:
        numbers, labels = content.numbers, content.labels
        parts = [self.completion_.apply(numbers) if self.complete and self.completion_ else numbers]
        fold: Any = -1
        if labels and self.folds_ is not None and rows is not None:
            fold = self.folds_[rows]
        elif labels and self.by_fold_:  # Any fold will do, if it depends on the row alone.
            fold = np.sum(labels, axis=0) % (len(self.effects_[0]) - 1)
        doubt = np.zeros(len(numbers))
        for codes, table, common in zip(labels, self.effects_, self.common_, strict=True):
            effect, variance = table[fold, codes].T
            parts += [codes[:, None] == common, self.effect_weight_ * effect[:, None]]
            doubt += variance
        if labels and self.indicators:
            parts.append(np.sqrt(doubt)[:, None])
        features = np.hstack(parts, dtype=np.float64)
        return features if features.shape[1] else np.zeros((len(features), 1))

    @property
    def n_numbers(self) -> int:
        """The number of completed features that come before the marks of gaps and the labels."""
        return 0 if self.completion_ is None else len(self.completion_.medians)

    def labels_of(self, batch: Batch) -> list[Ints]:
        """Return the codes of each column of labels. That of an unknown label is -1."""
        return self.reader_.read(batch.X, batch.parsed).labels

    def without_indicators(self, n_features: int) -> Ints:
        """Return the positions of the features that are no label's indicator."""
        of_labels = [kept for common in self.common_ for kept in [False] * len(common) + [True]]
        kept = np.ones(n_features, dtype=bool)
        kept[n_features - 1 - len(of_labels) : -1] = of_labels
        return np.flatnonzero(kept)

    def transform(self, X: Table) -> Floats:
        """Return the features of new rows."""
        return self.of_batch(Batch(as_table(X)))

    def of_training(self, X: Table, rows: Ints) -> Floats:
        """Return the features of the training rows at these positions, which `X` holds."""

        def features_of(part: slice) -> Floats:
            return self.of_batch(Batch(take_rows(X, part)), rows[part])

        width = features_of(slice(1)).shape[1]
        return map_chunks(features_of, Chunks(len(rows), width), out=np.empty((len(rows), width)))

    def of_batch(self, batch: Batch, training_rows: Ints | None = None) -> Floats:
        """Return the features of new rows, or of the training rows at these positions."""
        return self._assemble(self.reader_.read(batch.X, batch.parsed), training_rows)


def reading_any_table(model: Any, X: Table) -> Any:
    """Put `TableFeatures` in front of one of our default models, if `X` needs that."""
    if sparse.issparse(X) or (holds_numbers(X) and not np.isnan(as_floats(X)).any()):
        return model
    return make_pipeline(TableFeatures(indicators=False), model)
