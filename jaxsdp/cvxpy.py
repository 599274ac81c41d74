"""jaxsdp as a solver for CVXPY: `problem.solve(solver=JaxSDP())`.

CVXPY hands over: minimise c·x with A x + s = b, for s in a cone and x free. Either s is the X of an SDP, once
x has been substituted away, which suits a model with a PSD variable. Or the dual variable is, which suits a
linear matrix inequality. The form with fewer constraints is used.
"""

import time
from typing import Any, ClassVar, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints import SvecPSD
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaxsdp.driver.solve import solve
from jaxsdp.linalg.elimination import Reduced, eliminate
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.problems._sdp.builder import from_entries
from jaxsdp.solvers.base import Solver

__all__ = ["JaxSDP"]

_OPTIONS = ("tol", "max_steps", "time_limit", "key")
_DEFAULT_TOL, _INACCURATE = 1e-7, 1e-4
_INFINITE = 1e20  # a limit of an inequality from here on is none
_SWAPPED = {keys.INFEASIBLE: keys.UNBOUNDED, keys.UNBOUNDED: keys.INFEASIBLE}


class _Cone(NamedTuple):
    """Where each of CVXPY's cone variables sits in X, and what it is as a multiple of that entry."""

    blocks: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    scales: np.ndarray


class JaxSDP(ConicSolver):
    """Solves CVXPY models with linear, second-order and semidefinite constraints, in float64.

    `problem.solver_stats.extra_stats` is the `Solution` of the SDP that was solved, or None.

    Args:
        solver: such as `jaxsdp.LowRank()`. By default one is chosen.
        **options: `tol`, by default 1e-7, `max_steps`, `time_limit` and `key`, as for `jaxsdp.solve`. They
            may also be given to `problem.solve`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SvecPSD]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(self, solver: Solver[Any] | None = None, **options: Any) -> None:
        super().__init__()
        self._solver, self._options = solver, _checked(options)

    def name(self) -> str:
        return "JAXSDP"

    def import_solver(self) -> None:
        return None

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        began, dims = time.perf_counter(), data[self.DIMS]
        options = {"tol": _DEFAULT_TOL, **self._options, **_checked(solver_opts), "progress": verbose}
        A, b, c = scipy.sparse.csr_array(data[keys.A]), data[keys.B], data[keys.C]
        zero, row = dims.zero, np.arange(len(b))
        kept = ~((row >= zero) & (row < zero + dims.nonneg) & (b >= _INFINITE))
        A, b, duals = A[kept], b[kept], np.zeros(row.size)
        if not all(np.isfinite(part).all() for part in (A.data, b, c)):
            raise ValueError("the model has a number that is NaN or infinite")
        cone, size = _cone(dims.nonneg - int(np.sum(~kept)), dims.psd), len(b) - zero
        dualised = len(b) - len(c) > len(c) - zero
        if dualised:
            matrix = scipy.sparse.hstack([A[zero:].T, A[:zero].T], format="csr")
            reduced = eliminate(matrix, -c, np.roll(b, -zero), size)
        else:
            matrix = scipy.sparse.hstack([scipy.sparse.eye_array(len(b), size, k=-zero), A], format="csr")
            reduced = eliminate(matrix, b, np.append(np.zeros(size), c), size)

        with jax.enable_x64(True):
            status, solution, values, multipliers = _solve(reduced, cone, self._solver, options)
        v, y = reduced.restore(values, multipliers)
        x, duals[kept] = (y, np.roll(v, zero)) if dualised else (v[size:], -y)
        if dualised:
            status = keys.INFEASIBLE if reduced.slides else _SWAPPED.get(status, status)
        steps = 0 if solution is None else int(solution.steps)
        stats = {
            keys.SOLVE_TIME: time.perf_counter() - began,
            keys.NUM_ITERS: steps,
            keys.EXTRA_STATS: solution,
        }
        return {
            "status": status,
            "value": c @ x,
            "primal": x,
            "eq_dual": duals[:zero],
            "ineq_dual": duals[zero:],
            "stats": stats,
        }

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result = super().invert(solution, inverse_data)
        result.attr.update(solution["stats"])
        return result


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := set(options) - {*_OPTIONS, "use_quad_obj"}:
        raise TypeError(
            f"JaxSDP takes the options {', '.join(_OPTIONS)}, and not {', '.join(sorted(unknown))}"
        )
    return {name: value for name, value in options.items() if name in _OPTIONS}


def _cone(scalars: int, orders: list[int]) -> _Cone:
    starts = scalars + np.cumsum([0, *orders])
    parts = [start + np.array(np.triu_indices(order)) for start, order in zip(starts, orders, strict=False)]
    rows, columns = np.hstack([np.tile(np.arange(scalars), (2, 1)), *parts])
    return _Cone(
        (-scalars,) * (scalars > 0) + tuple(orders), rows, columns, np.where(rows == columns, 1, 2**0.5)
    )


def _solve(
    reduced: Reduced, cone: _Cone, solver: Solver[Any] | None, options: dict[str, Any]
) -> tuple[str, Solution | None, np.ndarray, np.ndarray]:
    """CVXPY's status for the reduced problem, its solution, the cone's variables and the multipliers."""
    if reduced.inconsistent or not cone.blocks:
        status = (
            keys.INFEASIBLE if reduced.inconsistent else keys.UNBOUNDED if reduced.slides else keys.OPTIMAL
        )
        return status, None, np.zeros(cone.rows.size), np.zeros(reduced.b.size)
    table, n = reduced.matrix.tocoo(), sum(map(abs, cone.blocks))
    which, places = table.row.astype(np.int64), table.col
    entries = Coordinates(which, cone.rows[places], cone.columns[places], table.data / cone.scales[places])
    cost = 0 * reduced.cost if reduced.slides else reduced.cost  # only whether it is feasible is in question
    upper = scipy.sparse.csr_array((cost / cone.scales, (cone.rows, cone.columns)), (n, n))
    problem = from_entries(upper, entries, reduced.b, cone.blocks, maximize=False, offset=reduced.offset)
    solution = solve(problem, solver, **options)
    if solution._factor is None:
        raise ValueError("JaxSDP needs a solver that carries a factor")

    factor, values, start = np.asarray(solution._factor), [], 0
    for order in cone.blocks:
        part, start = factor[start : start + abs(order)], start + abs(order)
        values.append((part @ part.T)[np.triu_indices(order)] if order > 0 else np.sum(part**2, axis=1))
    status = _status(solution)
    status = keys.UNBOUNDED if reduced.slides and status == keys.OPTIMAL else status
    return status, solution, np.concatenate(values) * cone.scales, np.asarray(solution.y)


def _status(solution: Solution) -> str:
    # A sketch's figures describe a matrix of which its factor may hold only a part.
    errors, factor = solution.sketch_errors, np.asarray(solution._factor)
    lost = 0 if errors is None else errors[-1] / np.sum(factor**2)
    known = {
        Status.SOLVED: keys.OPTIMAL if lost <= _INACCURATE else keys.OPTIMAL_INACCURATE,
        Status.INFEASIBLE: keys.INFEASIBLE,
        Status.UNBOUNDED: keys.UNBOUNDED,
        Status.MAX_STEPS: keys.USER_LIMIT,
        Status.TIME_LIMIT: keys.USER_LIMIT,
    }
    is_near = np.max(solution.residuals) <= _INACCURATE
    return known.get(solution.status, keys.OPTIMAL_INACCURATE if is_near else keys.SOLVER_ERROR)
