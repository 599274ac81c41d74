"""Checks on a solver's settings."""

import math
import numbers
from typing import Any


def check_choice(name: str, value: Any, *choices: str | None) -> None:
    if not (isinstance(value, str | None) and value in choices):
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def check_positive(name: str, value: Any) -> None:
    """None stands for the default."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
