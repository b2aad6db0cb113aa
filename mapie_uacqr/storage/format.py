"""Pickle this package's classes under stable names, with a format version.

A class declares its stable name once, as in `class Groups(Stored, stored_as="Groups")`. The format
consists of these names and the attributes of the instances. Pickles do not record a class's import
path or Python name, so classes can be moved and renamed.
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

FORMAT_VERSION = 6
_KEY = "_format_version"
#: The module in which pickles look up the functions that rebuild this package's objects. It is the
#: only import path of this package in a pickle, so all other modules can be renamed.
_ENTRY_POINTS = "mapie_uacqr._storage"

#: A function that upgrades pickled attributes from an earlier format. It takes the empty object,
#: its attribute dict and the format version (None if not recorded), and returns the new dict.
Migration = Callable[[Any, dict[str, Any], int | None], dict[str, Any]]

_classes: dict[str, type] = {}
_names: dict[type, str] = {}
_loaders: dict[str, Callable[[], Any]] = {}
_migrations: list[Migration] = []


class UnreadableError(pickle.UnpicklingError, ValueError):
    """A pickle is damaged, or was written by a newer release."""


def damaged_pickle_error(reason: str) -> UnreadableError:
    """Return the error to raise for a pickle whose contents are invalid, with `reason` in it."""
    return UnreadableError(
        f"This stored model is damaged: {reason}. Restore the file, or fit the model again."
    )


def load_on_demand(name: str, loader: Callable[[], Any]) -> None:
    """Register `loader` to import the class stored as `name` when a pickle first needs it."""
    _loaders[name] = loader


def add_migration(migration: Migration) -> None:
    """Register a function that upgrades older pickles. Migrations run in registration order."""
    _migrations.append(migration)


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise damaged_pickle_error(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise UnreadableError(
            f"This model was stored in format version {version}, by a newer mapie-uacqr. This "
            f"release reads format versions up to {FORMAT_VERSION}. Upgrade mapie-uacqr."
        )


def stored_class(version: int, name: str) -> type:
    """Return the class that pickles refer to as `name`, whatever its current import path.

    The pickle's format `version` is checked first, so that a class from a newer release is reported
    as such and not as damage.
    """
    _check_version(version)
    if name not in _classes and name in _loaders:
        _loaders[name]()
    if name not in _classes:
        raise damaged_pickle_error(f"it names the unknown class {name!r}")
    return _classes[name]


def blank(version: int, kind: str | type) -> Any:
    """Return an uninitialized instance for pickle to fill with attributes.

    `kind` is the name that the class declared for use in pickles, or the class itself if it
    declared none, as for a user's subclass.
    """
    _check_version(version)
    return object.__new__(kind if isinstance(kind, type) else stored_class(version, kind))


blank.__module__ = stored_class.__module__ = _ENTRY_POINTS
blank.__qualname__, stored_class.__qualname__ = "_blank", "_class"


class _NamedClass(ABCMeta):
    """A metaclass that pickles a class object by its declared name, and not by its import path.

    Some settings are classes and not instances, such as a skorch network's `criterion`. How pickle
    stores a class can only be customized through its metaclass.
    """


def _reduce_class(cls: type) -> Any:
    return (stored_class, (FORMAT_VERSION, _names[cls])) if cls in _names else cls.__qualname__


copyreg.pickle(_NamedClass, _reduce_class)


class Named(metaclass=_NamedClass):
    """A base for classes that pickles refer to by a fixed name, `stored_as`, not by import path."""

    __slots__ = ()

    def __init_subclass__(cls, stored_as: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if stored_as is not None:
            _classes[stored_as], _names[cls] = cls, stored_as


class Stored(Named):
    """A base for classes whose instances are pickled as their attributes and a format version.

    Cached properties are not stored. Loading upgrades the attributes of an earlier format.
    """

    #: Names of attributes to leave out of pickles. They hold a value for each training row, and are
    #: needed only during the call that fits the model.
    _not_pickled: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        inherited = getattr(super(), "__getstate__", lambda: vars(self))() or {}
        cls = type(self)
        kept = (n for n in inherited if not isinstance(getattr(cls, n, None), cached_property))
        state = {name: inherited[name] for name in kept if name not in cls._not_pickled}
        return state | {_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state, dict):
            raise damaged_pickle_error(f"the state of its {type(self).__name__} is not a dict")
        state = dict(state)
        if (version := state.pop(_KEY, None)) is not None:
            _check_version(version)
        try:
            for migration in _migrations if version != FORMAT_VERSION else ():
                state = migration(self, state, version)
        except KeyError as error:
            raise damaged_pickle_error(f"its {type(self).__name__} lacks {error}") from error
        if missing := _required_attributes(type(self)) - set(state):
            raise damaged_pickle_error(f"its {type(self).__name__} lacks {sorted(missing)}")
        getattr(super(), "__setstate__", vars(self).update)(state)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return blank, (FORMAT_VERSION, _names.get(type(self), type(self))), self.__getstate__()


class StoredEstimator(Stored, BaseEstimator):
    """A scikit-learn estimator that is pickled in this package's versioned format."""


@cache
def _required_attributes(cls: type) -> frozenset[str]:
    """Return the attribute names that a pickled instance of `cls` must have to be valid."""
    if is_dataclass(cls):
        return frozenset(each.name for each in fields(cls))
    if issubclass(cls, StoredEstimator) and cls in _names:
        return frozenset(inspect.signature(cls).parameters)
    return frozenset()
