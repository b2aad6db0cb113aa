"""The methods, by name."""

from mapie_uacqr.methods.base import Rule
from mapie_uacqr.methods.cqr import CQR, CQRm, CQRr, MapieCQR
from mapie_uacqr.methods.dcp import DCP
from mapie_uacqr.methods.uacqr import UACQRP, UACQRS

METHODS: dict[str, type[Rule]] = {
    rule.name: rule for rule in (MapieCQR, CQR, CQRr, CQRm, DCP, UACQRS, UACQRP)
}
