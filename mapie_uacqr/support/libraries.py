"""Optional libraries: recognize their objects, and import them or say which extra is missing."""

from importlib import import_module
from types import ModuleType
from typing import Any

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


def comes_from(value: Any, library: str, name: str | None = None) -> bool:
    """Tell whether `value` is an instance of a library's class, without importing it."""
    return any(
        cls.__module__.partition(".")[0] == library and name in (None, cls.__name__)
        for cls in type(value).__mro__
    )
