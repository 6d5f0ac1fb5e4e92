"""Recognise the distributions of pymc-extras, which is never imported."""

from typing import Any


def is_from_extras(op: Any, name: str) -> bool:
    """Say whether an operation is of pymc-extras' class with this name, or of a subclass."""
    kinds = type(op).__mro__
    return any(k.__name__ == name and k.__module__.startswith("pymc_extras.") for k in kinds)
