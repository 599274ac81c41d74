"""Figures as the summaries print them."""

import decimal
import math

# Significant digits of a printed bound.
_DIGITS = 10


def round_up(value: float, digits: int = _DIGITS) -> float:
    """A printed upper bound has to be one too."""
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(value))


def upper_bound(value: float, meaning: str) -> str:
    return f"{round_up(value):.10g}  (proved: {meaning})" if math.isfinite(value) else "none proved"


def lower_bound(value: float, meaning: str) -> str:
    return f"{-round_up(-value):.10g}  (proved: {meaning})" if math.isfinite(value) else "none proved"


def quality(value: float, bound: float, whole: bool) -> str:
    """How close a weight provably is to the best. With whole weights, the best is a whole number too."""
    if not math.isfinite(bound):
        return "no bound to compare it with"
    most = math.floor(bound) if whole else bound
    if value >= most:
        return "proved optimal"
    distance = round_up(most - value, _DIGITS if whole else 3)
    within = f"within {distance:.10g}"
    if value <= 0:
        return f"{within} of the optimum"
    percent = math.floor(1e4 * value / most) / 100  # rounded down to two decimals
    return f"at least {percent:.2f}% of the optimum, and {within} of it"
