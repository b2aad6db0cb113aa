"""Pickle our classes under stable names, with a format version.

A class declares its name once, as in `class Groups(Stored, stored_as="Groups")`. That name and
the attributes of its instances are the format. Its import path is not, so files can move.
"""

import copyreg
import inspect
import pickle
from abc import ABCMeta
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

FORMAT_VERSION = 5
_KEY = "_format_version"
#: The one import path that pickles name.
_ENTRY_POINTS = "mapie_uacqr._storage"

#: Turns the state of an object from an earlier format into today's.
Migration = Callable[[Any, dict[str, Any], int | None], dict[str, Any]]

_classes: dict[str, type] = {}
_names: dict[type, str] = {}
_loaders: dict[str, Callable[[], Any]] = {}
_migrations: list[Migration] = []


class UnreadableError(pickle.UnpicklingError, ValueError):
    """A pickle is damaged, or comes from a newer release."""


def damaged(reason: str) -> UnreadableError:
    """Return the error for a pickle that no release can have written."""
    return UnreadableError(
        f"This stored model is damaged: {reason}. Restore the file, or fit the model again."
    )


def load_on_demand(name: str, loader: Callable[[], Any]) -> None:
    """Have `loader` import the class `name` when a pickle first asks for it."""
    _loaders[name] = loader


def add_migration(migration: Migration) -> None:
    """Pass every state of an earlier format through `migration`, after those added before."""
    _migrations.append(migration)


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise damaged(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise UnreadableError(
            f"This model was stored in format version {version}, by a newer mapie-uacqr. This "
            f"release reads format versions up to {FORMAT_VERSION}. Upgrade mapie-uacqr."
        )


def stored_class(version: int, name: str) -> type:
    """Return the class of a stable name. The version comes first: a newer name may be unknown."""
    _check_version(version)
    if name not in _classes and name in _loaders:
        _loaders[name]()
    if name not in _classes:
        raise damaged(f"it names the unknown class {name!r}")
    return _classes[name]


def blank(version: int, kind: str | type) -> Any:
    """Return an empty instance of a stable name, or of a class such as a user's subclass."""
    _check_version(version)
    return object.__new__(kind if isinstance(kind, type) else stored_class(version, kind))


blank.__module__ = stored_class.__module__ = _ENTRY_POINTS
blank.__qualname__, stored_class.__qualname__ = "_blank", "_class"


class _NamedClass(ABCMeta):
    """Classes are stored too, such as a net's criterion. Only a metaclass can tell pickle how."""


def _reduce_class(cls: type) -> Any:
    return (stored_class, (FORMAT_VERSION, _names[cls])) if cls in _names else cls.__qualname__


copyreg.pickle(_NamedClass, _reduce_class)


class Named(metaclass=_NamedClass):
    """A class that pickles refer to by the name `stored_as`."""

    __slots__ = ()

    def __init_subclass__(cls, stored_as: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if stored_as is not None:
            _classes[stored_as], _names[cls] = cls, stored_as


class Stored(Named):
    """A class whose instances are pickled by their attributes, cached properties aside."""

    #: Attributes with a value for each training row, which only the call that fits reads.
    _for_the_fit_alone: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        inherited = getattr(super(), "__getstate__", lambda: vars(self))() or {}
        cls = type(self)
        kept = (n for n in inherited if not isinstance(getattr(cls, n, None), cached_property))
        state = {name: inherited[name] for name in kept if name not in cls._for_the_fit_alone}
        return state | {_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state, dict):
            raise damaged(f"the state of its {type(self).__name__} is not a dict")
        state = dict(state)
        if (version := state.pop(_KEY, None)) is not None:
            _check_version(version)
        try:
            for migration in _migrations if version != FORMAT_VERSION else ():
                state = migration(self, state, version)
        except KeyError as error:
            raise damaged(f"its {type(self).__name__} lacks {error}") from error
        if missing := _required(type(self)) - set(state):
            raise damaged(f"its {type(self).__name__} lacks {sorted(missing)}")
        getattr(super(), "__setstate__", vars(self).update)(state)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return blank, (FORMAT_VERSION, _names.get(type(self), type(self))), self.__getstate__()


class StoredEstimator(Stored, BaseEstimator):
    """A scikit-learn estimator in our format."""


@cache
def _required(cls: type) -> frozenset[str]:
    """Return the attributes that every instance of one of our classes has."""
    if is_dataclass(cls):
        return frozenset(each.name for each in fields(cls))
    if issubclass(cls, StoredEstimator) and cls in _names:
        return frozenset(inspect.signature(cls).parameters)
    return frozenset()
