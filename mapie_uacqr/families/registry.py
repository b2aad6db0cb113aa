"""The methods, by name."""

from .base import Rule
from .cqr import CQR, CQRm, CQRr, MapieCQR
from .dcp import DCP
from .uacqr import UACQRP, UACQRS

METHODS: dict[str, type[Rule]] = {
    rule.name: rule for rule in (MapieCQR, CQR, CQRr, CQRm, DCP, UACQRS, UACQRP)
}
