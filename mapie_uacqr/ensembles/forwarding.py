"""The base class of ensembles that transform X or y and delegate to an inner ensemble."""

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.forests.base import Bagged, as_bagged
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.utils.aliases import Ints


class ForwardingEnsemble(BaseEnsemble, Bagged):
    """A wrapper that delegates to a fitted inner ensemble, after transforming X or y.

    The number of members, the capabilities, the thread count and the out-of-bag trees are all those
    of the inner ensemble. A subclass overrides `_transform_batch` to transform X, or
    `_transform_placement` to map an inner forest's predictions back from a transformed y.
    """

    _inner: Ensemble

    def _transform_batch(self, batch: Batch) -> Batch:
        """Return the rows as the wrapped ensemble expects them: by default, unchanged."""
        return batch

    def _transform_placement(self, placement: Placement) -> Placement:
        """Return the wrapped forest's results for some rows, mapped back from a transformed y.

        `placement` holds each row's leaf in each tree, and its point prediction. By default y is
        not transformed, so it is returned unchanged.
        """
        return placement

    @property
    def member_count(self) -> int:
        return self._inner.member_count

    @property
    def traits(self) -> Traits:
        return self._inner.traits

    def thread_count(self, n_jobs: int | None) -> int:
        return self._inner.thread_count(n_jobs)

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        placement = as_bagged(self._inner).place(
            self._transform_batch(batch), with_point=with_point
        )
        return self._transform_placement(placement)

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        return self._transform_placement(
            as_bagged(self._inner).place_training(self._transform_batch(batch), rows)
        )

    def bags(self, n_rows: int) -> Bags:
        return as_bagged(self._inner).bags(n_rows)

    def use_out_of_fold_effects(self) -> None:
        as_bagged(self._inner).use_out_of_fold_effects()
