"""The one test for `SOLVED`:

    |objective − bound| + |y · violation|  ≤  tol · |objective| + atol,

with every constraint met to tol. Where no bound is proved, the KKT residuals stand in for it.

It is written for an array module `xp`, so that the compiled check and the host apply the same lines.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxsdp.model.solution import Residuals

_SINGLE = np.finfo(np.float32)


class Errors(NamedTuple):
    """What has been measured of a point and its multipliers, as scalars."""

    objective: Any
    bound: Any
    # From the objective to the bound. With none: to the dual value, or λ₊ · tr X if that is more.
    distance: Any
    priced: Any  # |y · violation|. An infeasible point can beat the optimum by that much.
    primal: Any  # relative: see `feasibility`
    dual: Any  # λ₊ relative to the terms of the slack; zero if a bound is proved
    default_atol: Any  # see `zero`
    is_narrowed: Any  # whether float64 results are to be returned in float32

    def with_bound(self, bound: Any) -> "Errors":
        return self._replace(bound=bound, distance=abs(self.objective - bound), dual=0 * self.primal)

    def of_value(self, xp: ModuleType) -> Any:
        """The left side of the test."""
        has_bound = xp.isfinite(self.bound)
        return xp.where(has_bound, self.distance + self.priced, xp.maximum(self.distance, self.priced / 2))


class Verdict(NamedTuple):
    is_met: Any
    is_lost: Any  # whether it would be, but for the rounding of the results to float32
    figures: dict[str, Any]  # fields of a `Solution`


def judge(xp: ModuleType, errors: Errors, sign: int, tol: Any, atol: Any | None) -> Verdict:
    """`atol` is the user's. The default counts only while the bound leaves it open that the value is zero."""
    if atol is None:
        atol = xp.where(sign * errors.bound >= 0, errors.default_atol, 0)
    objective, bound, rounding = _as_returned(xp, errors, sign)
    size = xp.abs(objective)
    allowed = tol * size + atol
    exact_error = errors.of_value(xp)
    error = exact_error + rounding
    is_feasible = (errors.primal <= tol) & (errors.dual <= tol)
    is_met = is_feasible & (error <= allowed) & xp.isfinite(error)
    is_lost = is_feasible & (exact_error <= tol * xp.abs(errors.objective) + atol)
    is_lost &= (2 * rounding > allowed) | xp.isinf(rounding)

    # A result that rests on atol has its gap measured so that it is still at most tol.
    needs_atol = is_met & (error > tol * size)

    def as_gap(distance: Any) -> Any:
        return xp.where(needs_atol, tol * relative(xp, distance, allowed), relative(xp, distance, size))

    figures = {
        "objective": objective,
        "bound": bound,
        "gap": as_gap(objective - bound),
        "residuals": Residuals(primal=errors.primal, dual=errors.dual, gap=as_gap(error)),
        "atol": xp.where(needs_atol, atol, xp.zeros_like(size)),
    }
    return Verdict(is_met=is_met, is_lost=is_lost, figures=figures)


def relative(xp: ModuleType, difference: Any, scale: Any) -> Any:
    """|difference| / scale, where 0 / 0 is 0."""
    return xp.where(difference == 0, 0, xp.abs(difference) / scale)


def _as_returned(xp: ModuleType, errors: Errors, sign: int) -> tuple[Any, Any, Any]:
    """The objective and the bound, in float32 if need be, with the bound rounded outwards; and the change."""
    if errors.is_narrowed is False:
        return errors.objective, errors.bound, xp.zeros_like(errors.objective)

    def nearest(value: Any) -> Any:
        if xp is np:
            return np.float64(np.float32(value))
        return lax.reduce_precision(value, _SINGLE.nexp, _SINGLE.nmant)

    exact = sign * errors.bound
    outer = nearest(xp.maximum(exact, -_SINGLE.max))
    outer = xp.where(outer >= exact, outer, nearest(exact + _SINGLE.eps * xp.abs(exact) + 2 * _SINGLE.tiny))
    has_bound = xp.isfinite(exact)
    bound = xp.where(errors.is_narrowed & has_bound, sign * outer, errors.bound)
    objective = xp.where(errors.is_narrowed, nearest(errors.objective), errors.objective)
    change = xp.abs(objective - errors.objective) + xp.where(has_bound, xp.abs(bound - errors.bound), 0)
    return objective, bound, change
