"""Positive semidefinite matrix completion, by least squares on the observed entries."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp import operators
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.problem import Problem
from jaxsdp.problems._sdp.builder import sdp


@standard_promotion()
def matrix_completion(
    n: int, rows: Any, columns: Any, values: Any, *, trace_weight: float = 0.0, max_trace: Any = None
) -> Problem:
    """Minimise Σ |X[rows, columns] − values|² + trace_weight · tr X over X ⪰ 0 of order n.

    This is problem (8) of Duchi, Hinder, Naber and Ye. Each listing counts once, from either triangle.

    Args:
        n: the order of X.
        rows, columns: the observed places, counted from 0.
        values: what was observed there, real or complex. It may be traced.
        trace_weight: a positive one prefers a low rank, and keeps noise from being fitted by a huge diagonal.
        max_trace: a limit on tr X, which gives `FrankWolfe` its domain and noisy fits a tight bound.

    Example:
        >>> from jaxsdp.problems import matrix_completion
        >>> matrix_completion(3, rows=[0, 1], columns=[1, 2], values=[0.5, -0.5], max_trace=3.0).n
        3
    """
    values = inputs.as_array("values", values)
    operator = operators.entries(n, rows, columns, imaginary=jnp.iscomplexobj(values))
    if values.shape != np.shape(rows):
        raise ValueError(f"values must have shape {np.shape(rows)}, like rows, not {values.shape}")
    if is_traced(trace_weight) or not 0 <= trace_weight < np.inf:
        raise ValueError(f"trace_weight must be a number, 0 or more and not traced, not {trace_weight!r}")
    if jnp.iscomplexobj(values):
        xp = jnp if is_traced(values) else np
        values = xp.concatenate([values.real, values.imag])
    cost = float(trace_weight) * scipy.sparse.eye_array(n)
    return sdp(cost, operator, LeastSquares(values), max_trace=max_trace)
