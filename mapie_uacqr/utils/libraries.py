"""Work with optional libraries: recognize their objects, import them on demand, and seed torch."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

#: The packages that each optional extra of mapie-uacqr installs.
_PACKAGES = {"torch": ("torch", "skorch"), "plot": ("matplotlib", "jinja2")}
#: torch has one random generator per process, so seeded fits in threads must run one at a time.
_GENERATOR_LOCK = threading.RLock()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import and return `module`. If a package of `extra` is missing, say how to install it."""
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
    """Return whether `value` is an instance of a class from `library`, which is not imported.

    If `name` is given, the class or one of its base classes must also have that name.
    """
    return any(
        cls.__module__.partition(".")[0] == library and name in (None, cls.__name__)
        for cls in type(value).__mro__
    )


@contextmanager
def seeded_torch(seed: int, device: Any) -> Iterator[None]:
    """Seed torch inside the `with` block, and restore its global random state afterwards."""
    torch = import_module("torch")
    device = torch.device(device)
    on_cpu = device.type in ("cpu", "meta")
    devices = [] if on_cpu else range(torch.get_device_module(device).device_count())
    kind = "cuda" if on_cpu else device.type
    with _GENERATOR_LOCK, torch.random.fork_rng(devices, device_type=kind):
        (torch.default_generator if on_cpu else torch).manual_seed(seed)
        yield
