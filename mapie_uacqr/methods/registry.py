"""The conformal methods, keyed by the name that users pass as `method`."""

from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.cqr import CQR, CQRm, CQRr, MapieCQR
from mapie_uacqr.methods.dcp import DCP
from mapie_uacqr.methods.uacqr import UACQRP, UACQRS

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (MapieCQR, CQR, CQRr, CQRm, DCP, UACQRS, UACQRP)
}
