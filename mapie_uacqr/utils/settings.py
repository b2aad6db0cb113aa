"""Validate settings: confidence levels, quantile levels, counts and choices."""

from collections.abc import Collection
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np


def _as_fractions(values: Any, name: str, *, ends: bool = False) -> tuple[Fraction, ...]:
    """Validate one or more numbers between 0 and 1, and return them as exact fractions.

    Floating-point error is removed, so 0.9, 1 - 0.1 and float32(0.9) all give 9/10. The values 0
    and 1 are allowed only if `ends` is True. `name` is the setting's name in error messages.
    """
    if isinstance(values, np.ndarray):
        values = np.atleast_1d(values)
    many = hasattr(values, "__iter__") and not isinstance(values, str)
    fractions = []
    for value in values if many else [values]:
        number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else np.nan
        if not (0 <= number <= 1 if ends else 0 < number < 1):
            raise ValueError(
                f"Invalid {name}: {value!r}. Pass a number between 0 and 1"
                f"{'' if ends else ' (both excluded)'}, or a list of such numbers."
            )
        written = Fraction(str(number))
        simple = written.limit_denominator(10**6)
        fractions.append(simple if 0 < simple < 1 and abs(simple - written) < 1e-15 else written)
    if not fractions:
        raise ValueError(f"Invalid {name}: the list is empty. Pass at least one number.")
    return tuple(fractions)


def alphas_from_alpha(alpha: Any) -> tuple[Fraction, ...]:
    """Return exact miscoverage rates from one `alpha` or several."""
    return _as_fractions(alpha, "alpha")


def alphas_from_confidence(confidence_level: Any) -> tuple[Fraction, ...]:
    """Return exact miscoverage rates from one `confidence_level` or several."""
    return tuple(1 - level for level in _as_fractions(confidence_level, "confidence_level"))


def as_quantiles(quantiles: Any, *, ends: bool = False) -> tuple[float, ...]:
    """Validate quantile levels and return them as floats. With `ends`, 0 and 1 are allowed."""
    plain = isinstance(quantiles, tuple | list) and {type(q) for q in quantiles} == {float}
    if plain and all(0 < q < 1 for q in quantiles):
        # Return valid quantile levels that are plain floats unchanged, without rounding them to
        # simple fractions, since a model's fit can depend on their last digit.
        return tuple(quantiles)
    return tuple(map(float, _as_fractions(quantiles, "quantiles", ends=ends)))


def exact_quantiles(quantiles: Any) -> tuple[Fraction, ...]:
    """Validate one or more quantile levels, and return them as exact fractions, such as 9/10."""
    return _as_fractions(quantiles, "quantiles")


def equal_tail_quantiles(alpha: Fraction) -> tuple[float, float]:
    """Return the quantile levels alpha / 2 and 1 - alpha / 2, rounded as MAPIE rounds them."""
    return float(alpha) / 2, 1 - float(alpha) / 2


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return the setting `name` as an int. Raise unless it is an integer of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless `value`, the setting called `name`, is one of `choices`."""
    if value not in list(choices):
        known = ", ".join(map(repr, choices))
        raise ValueError(f"Invalid {name}: {value!r}. Choose one of {known}.")
