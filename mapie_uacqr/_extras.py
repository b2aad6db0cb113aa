"""Import what an optional extra provides, or say which extra is missing."""

from importlib import import_module
from types import ModuleType

_PACKAGES = {"torch": ("torch", "skorch"), "plot": ("matplotlib",)}


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, which needs the packages of `extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in ("", *_PACKAGES[extra]):
            raise
        raise ImportError(
            f"This needs {' and '.join(_PACKAGES[extra])}. Install the '{extra}' extra, "
            f"mapie-uacqr[{extra}].",
            name=error.name,
        ) from error
