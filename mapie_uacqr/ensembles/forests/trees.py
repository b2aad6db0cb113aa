"""Find the leaves of rows in a fitted forest, and build a `LeafTable` of the leaves' targets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.leaves import LeafTable, TreeTargets
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Table
from mapie_uacqr.utils.jobs import count_threads, map_threads
from mapie_uacqr.utils.user_warnings import preserve_warning_filters, warn_user

_STILL_COVERS = "Coverage holds, but intervals may be wider."
_PASS_ROWS = "pass its training rows: QuantileForestEnsemble.from_fitted(forest, X_train, y_train)."


def tree_input(forest: Any, X: Table) -> Table:
    """Validate X once for all trees, and return it as a float32 C-ordered array or CSR matrix."""
    if len(X.shape) != 2 or X.shape[1] != forest.n_features_in_:
        raise ValueError(
            f"X has shape {X.shape}, but the forest is expecting {forest.n_features_in_} "
            "features. Pass the columns that it was fitted on."
        )
    with np.errstate(over="ignore"):
        if sparse.issparse(X):
            indices, pointers = X.indices.astype(np.intc), X.indptr.astype(np.intc)
            X = sparse.csr_matrix((X.data.astype(np.float32), indices, pointers), X.shape)
        else:
            X = np.ascontiguousarray(as_floats(X), dtype=np.float32)
    if not np.isfinite(X.data if sparse.issparse(X) else X).all():
        # X has NaN or infinity. Pass it through one tree with scikit-learn's validation on, which
        # raises the usual error unless the values are NaNs that the trees support.
        forest.estimators_[0].apply(X)
    return X


def _splits_on_categories(forest: Any) -> bool:
    """Return whether the forest encodes categorical columns itself, so its trees cannot read X."""
    return getattr(forest, "is_categorical_", None) is not None


def apply(forest: Any, X: Table) -> Ints:
    """Return the node ID of each row's leaf in each tree: shape (n_trees, n_rows).

    The forest's own `apply` starts joblib and validates X for every tree, which takes longer than
    the traversal when there are few rows.
    """
    if _splits_on_categories(forest):
        with preserve_warning_filters():
            return forest.apply(X).T
    X = tree_input(forest, X)
    nodes = np.empty((len(forest.estimators_), X.shape[0]), dtype=np.intp)
    for position, tree in enumerate(forest.estimators_):
        nodes[position] = tree.tree_.apply(X)
    return nodes


def unseen_rows(drawn: list[Ints], n_rows: int) -> Bools:
    """Return the out-of-bag mask, of shape (n_trees, n_rows), given the rows in each tree's bag."""
    unseen = np.ones((len(drawn), n_rows), dtype=bool)
    for tree, rows in enumerate(drawn):
        unseen[tree, rows] = False
    return unseen


class _InBag(NamedTuple):
    """Reconstructed weights of a tree's in-bag rows, and how well they match the fitted tree."""

    weights: Any
    #: The fraction of a tree's leaves in which the rows' reconstructed weights sum to the total
    #: weight that the tree recorded when it was fitted.
    agreement: float


def _in_bag_weights(tree: Any, nodes: Ints, counts: Any, weights: Floats | None) -> _InBag:
    """Reconstruct the weight that each in-bag row had when the tree was fitted.

    `nodes`, `counts` and `weights` give each row's leaf, bootstrap count and sample weight.
    Depending on its version, scikit-learn either multiplies the count by the sample weight, or
    draws rows with probability proportional to their weight. The version that better reproduces the
    total weight recorded in each leaf is returned.
    """
    is_leaf = tree.children_left < 0
    expected = tree.weighted_n_node_samples[is_leaf]

    def agreement(in_bag: Any) -> float:
        totals = np.bincount(nodes, in_bag, tree.node_count)[is_leaf]
        close = np.abs(totals - expected) <= 1e-6 * expected + 1e-12 * expected.sum()
        return float((close & (totals > 0)).mean())

    candidates = [counts] if weights is None else [counts * weights, counts]
    return max(
        (_InBag(each, agreement(each)) for each in candidates), key=lambda bag: bag.agreement
    )


def _fill_empty_leaves(tree: Any, nodes: Ints) -> tuple[Ints, Ints]:
    """Give each empty leaf a copy of a row from a nearby leaf, so that every leaf has quantiles.

    `nodes` holds each row's leaf. Return `nodes` with the empty leaves appended, and for each
    element the position of its row in the original `nodes`.
    """
    empty = np.setdiff1d(np.flatnonzero(tree.children_left < 0), nodes)
    order = np.argsort(nodes, kind="stable")
    borrowed = order.take(np.searchsorted(nodes[order], empty), mode="clip")
    return np.append(nodes, empty), np.append(np.arange(len(nodes)), borrowed)


def table_from_rows(
    forest: Any,
    sample: Sample,
    *,
    drawn: list[Ints] | None = None,
    verify: bool = False,
    verbose: int = 0,
) -> LeafTable:
    """Return the table of each leaf's in-bag targets, given the forest's training rows.

    `drawn` holds the rows in each tree's bag, and defaults to the forest's own record. With
    `verify`, raise ValueError if the rows do not reproduce the total weights recorded in the
    leaves.

    With missing values, a tree of scikit-learn 1.5 sends some of its training rows to other leaves
    than it did during the fit. Such rows count in the leaf where they land now, as new rows do.
    """
    y, weights = sample.y, sample.weights
    if _splits_on_categories(forest):
        all_nodes, has_missing = apply(forest, sample.X), False
    else:
        X, all_nodes = tree_input(forest, sample.X), None
        has_missing = not sparse.issparse(X) and np.isnan(X).any()
    values, ranks = np.unique(y, return_inverse=True)
    wrong_rows = ValueError(
        "These are not the rows that the forest was fitted on. Pass its training X, y and "
        "sample_weight, in their original order. If a transformer gives other values in "
        "fit_transform than in transform, they cannot be rebuilt: use prefit=False."
    )

    # Read the forest's bootstrap samples only once, because each access regenerates them all.
    drawn = drawn or forest.estimators_samples_

    def targets(position: int) -> tuple[TreeTargets, float]:
        tree = forest.estimators_[position].tree_
        counts = np.bincount(drawn[position], minlength=len(y))
        if len(counts) > len(y):
            raise wrong_rows
        rows = np.flatnonzero(counts if weights is None else counts * weights)
        if all_nodes is None:
            nodes = tree.apply(X[rows] if sparse.issparse(X) else X.take(rows, axis=0))
        else:
            nodes = all_nodes[position, rows]
        in_bag, agreement = _in_bag_weights(
            tree, nodes, counts[rows], None if weights is None else weights[rows]
        )
        if agreement < 1:
            nodes, kept = _fill_empty_leaves(tree, nodes)
            rows, in_bag = rows[kept], in_bag[kept]
        return TreeTargets.from_rows(tree.node_count, nodes, ranks[rows], in_bag), agreement

    filled = map_threads(
        targets, range(len(drawn)), count_threads(forest.n_jobs), "Leaves" if verbose else None
    )
    trees, agreements = zip(*filled, strict=True)
    if verify and np.mean(agreements) < (0.5 if has_missing else 1):
        raise wrong_rows
    return LeafTable(values, trees)


def table_from_stored(forest: Any) -> LeafTable:
    """Return the table of the leaves' targets that a fitted quantile-forest model has stored.

    Warn if the model kept only some of the targets. This reads two attributes that quantile-forest
    does not document: `forest_.y_train`, the sorted targets, and `forest_.y_train_leaves`, each
    leaf's one-based positions in `y_train`, padded with zeros.
    """
    values, ranks = np.unique(np.asarray(forest.forest_.y_train)[0], return_inverse=True)
    stored = np.asarray(forest.forest_.y_train_leaves)[:, :, 0]
    weights = getattr(forest, "sample_weight_", None)
    if weights is not None:
        weights = as_floats(weights)[np.ravel(forest.sorter_)]
    trees, complete = [], True
    for estimator, positions in zip(forest.estimators_, stored, strict=True):
        tree = estimator.tree_
        nodes, slots = np.nonzero(positions)
        rows = positions[nodes, slots] - 1
        if len(np.unique(nodes)) < tree.n_leaves:
            raise ValueError("The forest stored no target in some leaves. Use prefit=False.")
        counts = np.ones(len(rows))
        in_bag, agreement = _in_bag_weights(
            tree, nodes, counts, None if weights is None else weights[rows]
        )
        complete &= agreement == 1
        kept = in_bag if agreement == 1 else counts
        trees.append(TreeTargets.from_rows(tree.node_count, nodes, ranks[rows], kept))
    if not complete:
        warn_user(
            f"The forest dropped some of its leaves' targets (max_samples_leaf="
            f"{forest.max_samples_leaf}), so its trees' quantiles are rough. {_STILL_COVERS} "
            f"Fit it with max_samples_leaf=None, or {_PASS_ROWS}",
        )
    return LeafTable(values, trees)


def map_values(forest: Any, convert: Callable[[Floats], Floats]) -> None:
    """Apply `convert`, in place, to every target and prediction that a fitted forest stores."""
    for tree in forest.estimators_:
        tree.tree_.value[:] = convert(tree.tree_.value)
    if hasattr(forest, "oob_prediction_"):
        forest.oob_prediction_ = convert(forest.oob_prediction_)
    # A model from the quantile-forest package computes quantiles from its own copy of the training
    # targets, so convert that copy too.
    if (stored := getattr(forest, "forest_", None)) is not None:
        forest.forest_ = type(stored)(
            convert(np.asarray(stored.y_train)),
            np.asarray(stored.y_train_leaves),
            convert(np.asarray(stored.y_bound_leaves)),
            sparse_pickle=stored.sparse_pickle,
        )


def table_from_means(forest: Any) -> LeafTable:
    """Return a table in which each leaf's only target is its mean, which is all scikit-learn keeps.

    Warn if some leaf had different targets, because their spread is then lost.
    """
    trees = [estimator.tree_ for estimator in forest.estimators_]
    leaves = [np.flatnonzero(tree.children_left < 0) for tree in trees]
    means = [tree.value[nodes, 0, 0] for tree, nodes in zip(trees, leaves, strict=True)]
    values = np.unique(np.concatenate(means))
    tolerance = 1e-12 * np.abs(values).max() ** 2
    if any((t.impurity[nodes] > tolerance).any() for t, nodes in zip(trees, leaves, strict=True)):
        warn_user(
            "A fitted scikit-learn forest keeps only the mean of each leaf's targets, so its "
            f"trees' quantiles are rough. {_STILL_COVERS} Use prefit=False, or {_PASS_ROWS}",
        )
    targets = [
        TreeTargets.from_rows(tree.node_count, nodes, np.searchsorted(values, mean), None)
        for tree, nodes, mean in zip(trees, leaves, means, strict=True)
    ]
    return LeafTable(values, targets)
