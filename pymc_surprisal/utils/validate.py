"""Checks of the arguments that several public functions share."""

from collections.abc import Iterable, Sequence
from numbers import Integral

from pymc_surprisal.aliases import Names
from pymc_surprisal.messages import listing


def check_option(argument: str, value: object, valid: Sequence[str]) -> None:
    """Refuse a value that is not one of an option's choices."""
    if not (isinstance(value, str) and value in valid):
        raise ValueError(f"Unknown {argument}={value!r}. Choose one of {listing(valid)}.")


def check_positive_integer(argument: str, value: object) -> None:
    """Refuse anything but a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{argument} must be a positive integer, not {value!r}.")


def as_names(argument: str, names: Names) -> list[str]:
    """Turn one name or several into a list without repeats."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{argument} takes a name or a list of names, not {names!r}.")
    return list(dict.fromkeys(map(str, listed)))


def select_variables(available: Sequence[str], var_names: Names | None) -> list[str]:
    """Apply ``var_names`` as ArviZ does: a leading ``~`` excludes a variable."""
    if var_names is None:
        return list(available)
    names = as_names("var_names", var_names)
    excluded = [name[1:] for name in names if name.startswith("~") and name not in available]
    included = [name for name in names if not name.startswith("~") or name in available]
    if unknown := [name for name in included + excluded if name not in available]:
        raise ValueError(
            f"var_names has {listing(unknown)}, which is not among the observed variables. "
            f"Choose from {listing(available)}."
        )
    candidates = available if excluded and not included else included
    if selected := [name for name in candidates if name not in excluded]:
        return selected
    raise ValueError(f"var_names={names!r} selects nothing. Choose from {listing(available)}.")
