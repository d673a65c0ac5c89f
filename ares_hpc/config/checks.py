"""Checks that sections run on themselves. Each raises a `ValueError` that names the key; the loader adds the file."""

from collections.abc import Iterable
from dataclasses import fields
from difflib import get_close_matches
from typing import Any


def require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


def above(section: object, low: float, *keys: str) -> None:
    """The numbers under these keys exceed `low`."""
    for key, value in _numbers(section, keys):
        require(value > low, f"{key} must be above {low:g}, not {value:g}")


def below(section: object, high: float, *keys: str) -> None:
    for key, value in _numbers(section, keys):
        require(value < high, f"{key} must be below {high:g}, not {value:g}")


def within(section: object, low: float, high: float, *keys: str, hint: str = "") -> None:
    """The numbers under these keys lie from `low` to `high`, both included. A `hint` says what to give."""
    cure = f": {hint}" if hint else ""
    for key, value in _numbers(section, keys):
        require(value >= low, f"{key} must be at least {low:,}, not {value}{cure}")
        require(value <= high, f"{key} must be at most {high:,}, not {value}{cure}")


def ascending(section: object, *keys: str) -> None:
    for key in keys:
        values = getattr(section, key) or ()
        for low, high in zip(values, values[1:], strict=False):
            require(low < high, f"{key} must rise from each value to the next, but {high:g} follows {low:g}")


def unused(section: Any, reason: str, *keys: str) -> None:
    """These keys are at their defaults, since they would be ignored. `reason` completes "has no effect ..."."""
    for field in fields(section):
        if field.name in keys:
            require(getattr(section, field.name) == field.default, f"{field.name} has no effect {reason}: remove it")


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that `word` is most likely a misspelling of."""
    by_lower = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word.lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def _numbers(section: object, keys: Iterable[str]) -> list[tuple[str, float]]:
    """The numbers under keys that may also hold a list, a word or nothing."""
    pairs = [(key, getattr(section, key)) for key in keys]
    items = [(key, item) for key, value in pairs for item in (value if isinstance(value, tuple) else [value])]
    return [(key, item) for key, item in items if isinstance(item, int | float)]
