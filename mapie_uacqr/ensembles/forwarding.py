"""What ensembles share that transform X or y for another one."""

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.forests.base import Bagged, bagged
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.utils.aliases import Ints


class ForwardingEnsemble(BaseEnsemble, Bagged):
    """The members, quantiles, threads and trees are those of the inner ensemble."""

    _inner: Ensemble

    def _inwards(self, batch: Batch) -> Batch:
        """Return rows as the inner ensemble gets them."""
        return batch

    def _outwards(self, placement: Placement) -> Placement:
        """Return the inner ensemble's placement as this one's."""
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
        placement = bagged(self._inner).place(self._inwards(batch), with_point=with_point)
        return self._outwards(placement)

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        return self._outwards(bagged(self._inner).place_training(self._inwards(batch), rows))

    def bags(self, n_rows: int) -> Bags:
        return bagged(self._inner).bags(n_rows)

    def read_as_held_out(self) -> None:
        bagged(self._inner).read_as_held_out()
