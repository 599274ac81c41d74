"""Figures as the summaries print them."""

import decimal
import math


def round_up(value: float, digits: int = 10) -> float:
    """A printed upper bound has to be one too."""
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(value))


def upper_bound(value: float, meaning: str) -> str:
    return f"{round_up(value):.10g}  (proved: {meaning})" if math.isfinite(value) else "none proved"
