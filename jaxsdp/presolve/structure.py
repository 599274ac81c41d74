"""What stored constraints reveal: a unit diagonal, a limit on the trace, and blocks."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxsdp.linalg import memory
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model import inputs
from jaxsdp.model.blockwise import layout
from jaxsdp.model.domains.semidefinite import Cover, Semidefinite
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.operators.explicit import Dense, Diagonal
from jaxsdp.model.targets import Equality, Target, UnitDiagonal
from jaxsdp.solvers.interior_point import standard_form

# Dense constraints whose Schur complement takes fewer operations than this are not laid out by blocks.
_SMALL = 1e9
# Weights of a trace are all equal if they differ by no more than rounding.
_EQUAL = 4e-16
# Multipliers from this many steps of least squares are rounded to this grid, on which their sums are exact.
_MOST_LSQR_STEPS = 500
_GRID = 2.0**-16


def exploit(
    domain: Semidefinite, target: Target, C: Any, blocks: tuple[int, ...] | None, unit_diagonal: bool = True
) -> tuple[Semidefinite, Target]:
    """The same domain and target, with what can be found out about them. C is a matrix, or None.

    Without `unit_diagonal`, diag(X) = 1 stays a constraint like any other.
    """
    operator = domain.operator
    real = domain.cost.diagonal.dtype
    n = domain.n
    if is_traced(operator) or not operator.has_entries or not target.has_constraint:
        return domain, target
    entries = operator.coordinates()
    entries = entries.where(entries.values != 0)
    if unit_diagonal and _is_unit_diagonal(domain, target, entries):
        return Semidefinite(domain.cost, Diagonal(n)), UnitDiagonal(jax.device_put(np.ones(n, real)))

    labels = layout.stated(n, blocks)
    idle = np.zeros(n, bool)
    if not is_traced(C):
        cost_rows, cost_columns = scipy.sparse.coo_array((n, n) if C is None else C).coords
        rows = np.append(cost_rows, entries.rows)
        columns = np.append(cost_columns, entries.columns)
        labels = layout.components(n, rows, columns)
        idle = np.bincount(np.append(rows, columns), minlength=n) == 0

    is_known = isinstance(operator, Diagonal) and isinstance(target, Equality)
    if domain.trace is None and not is_known and (found := _implied_trace(domain, target, entries, idle)):
        cover, is_fixed = found
        domain = dataclasses.replace(
            domain, implied=inputs.with_precision(cover, real), trace_is_bound=not is_fixed
        )
    # Small dense data keep a dense form, so that problems of one size are alike and can be stacked.
    is_small = isinstance(operator, Dense) and layout.dense_cost(1, n, domain.m) < _SMALL
    if is_small or jax.eval_shape(lambda target: target.endpoints(), target) is None:
        return domain, target
    return with_layout(domain, entries, labels), target


def with_layout(domain: Semidefinite, entries: Coordinates, labels: np.ndarray) -> Semidefinite:
    """Ready for the interior-point method on blocks with these labels, unless that could not fit."""
    shapes = [members.shape for members in layout.stacks(labels)]
    if standard_form.least_numbers(domain.m, shapes) * domain.dtype.itemsize > memory.available():
        return domain
    laid_out = layout.lay_out(domain.m, labels, entries._replace(values=entries.values.astype(domain.dtype)))
    return dataclasses.replace(domain, layout=jax.device_put(laid_out))


def _is_unit_diagonal(domain: Semidefinite, target: Target, entries: Coordinates) -> bool:
    n = domain.n
    limit = domain.trace
    if domain.m != n or not isinstance(target, Equality) or is_traced((target, limit)):
        return False
    allowed = limit is None or (float(limit) >= n if domain.trace_is_bound else float(limit) == n)
    is_diagonal = all(map(np.array_equal, entries, Diagonal(n).coordinates()))
    return allowed and is_diagonal and bool(np.all(np.asarray(target.b) == 1))


def _implied_trace(
    domain: Semidefinite, target: Target, entries: Coordinates, idle: np.ndarray
) -> tuple[Cover, bool] | None:
    """A blend of constraints that is diagonal and covers all of it, and whether that fixes the trace.

    `idle` rows, which neither C nor A reads, may as well be zero and need no cover.
    """
    m, n = domain.operator.shape
    if isinstance(target, Equality):
        lower = upper = np.zeros(m)  # only which ends are finite, and which are equal, matters here
    elif is_traced(target) or (ends := target.enclosure()) is None or is_traced(ends):
        return None
    else:
        lower, upper = map(np.asarray, ends)

    def count(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(entries.which[chosen], minlength=m)

    values = entries.values.real
    on_diagonal = count(entries.rows != entries.columns) == 0
    rising = on_diagonal & (count(values < 0) == 0) & np.isfinite(upper)
    falling = on_diagonal & (count(values > 0) == 0) & np.isfinite(lower)
    largest = np.zeros(m)
    np.maximum.at(largest, entries.which, np.abs(values))
    signs = (rising.astype(int) - falling) / np.where(largest > 0, largest, np.inf)

    # The fewer constraints there are in the blend, the likelier it is to be the plain trace.
    sizes = np.bincount(entries.which, minlength=m)
    equal = lower == upper

    def blends() -> Iterator[np.ndarray]:
        for chosen in (equal & (sizes == n), equal & (sizes == 1), equal, sizes == n, np.ones(m, bool)):
            yield np.where(chosen, signs, 0)
        yield _blend_for_identity(
            m, entries.where(((on_diagonal | (sizes <= 2)) & equal)[entries.which]), idle
        )

    for multipliers in blends():
        terms = multipliers[entries.which] * values * (entries.rows == entries.columns)
        diagonal = np.bincount(entries.rows, terms, n)
        if diagonal.max() > 0 and (diagonal > 0)[~idle].all():
            exact = bool(np.ptp(diagonal) <= _EQUAL * diagonal.max() and equal[multipliers != 0].all())
            parts = multipliers / diagonal.max(), np.where(idle, 1, diagonal / diagonal.max())
            return Cover(*jax.device_put(parts)), exact
    return None


def _blend_for_identity(m: int, entries: Coordinates, idle: np.ndarray) -> np.ndarray:
    """Multipliers that add these constraints up to I exactly, or zeros.

    They may have either sign, as in a moment matrix with X₀₀ = 1, X₀ⱼ = X₀₀ and Xᵢᵢ = X₀ⱼ.
    """
    n = idle.size
    multipliers = np.zeros(m)
    if not np.array_equal(np.unique(entries.rows[entries.rows == entries.columns]), np.flatnonzero(~idle)):
        return multipliers
    places, place = np.unique(entries.rows * n + entries.columns, return_inverse=True)
    used, which = np.unique(entries.which, return_inverse=True)
    table = scipy.sparse.csr_array((entries.values, (place, which)))
    wanted = np.asarray(places // n == places % n, float)
    found = scipy.sparse.linalg.lsqr(
        table.real, wanted, atol=_GRID**2, btol=_GRID**2, iter_lim=_MOST_LSQR_STEPS
    )
    rounded = np.round(found[0] / _GRID) * _GRID
    multipliers[used] = rounded * np.array_equal(table @ rounded, wanted)
    return multipliers
