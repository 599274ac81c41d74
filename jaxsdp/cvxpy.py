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
# Tighter than `jaxsdp.solve`'s default, since CVXPY models expect the accuracy of an interior-point method.
_DEFAULT_TOL = 1e-7
# The largest residual of an unsolved problem that is still reported as "optimal_inaccurate", and the largest
# share of the trace that a sketch may lose in one that is reported as "optimal".
_INACCURATE = 1e-4
# An inequality whose right-hand side is this large is dropped.
_INFINITE = 1e20
# The status of a problem, from the status of its dual.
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

    Example:
        >>> import cvxpy as cp
        >>> from jaxsdp.cvxpy import JaxSDP
        >>> X = cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(X[0, 1]), [cp.diag(X) == 1])
        >>> round(float(problem.solve(solver=JaxSDP())), 3)
        -1.0
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SvecPSD]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(self, solver: Solver[Any] | None = None, **options: Any) -> None:
        super().__init__()
        self._solver = solver
        self._options = _checked(options)

    def name(self) -> str:
        return "JAXSDP"

    def import_solver(self) -> None:
        return None

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        began = time.perf_counter()
        dims = data[self.DIMS]
        options = {"tol": _DEFAULT_TOL, **self._options, **_checked(solver_opts), "progress": verbose}
        # The rows of A are the equalities, then the inequalities, then the semidefinite cones.
        equalities = dims.zero
        row = np.arange(len(data[keys.B]))
        is_inequality = (row >= equalities) & (row < equalities + dims.nonneg)
        kept = ~(is_inequality & (data[keys.B] >= _INFINITE))
        A = scipy.sparse.csr_array(data[keys.A])[kept]
        b = data[keys.B][kept]
        c = data[keys.C]
        if not all(np.isfinite(part).all() for part in (A.data, b, c)):
            raise ValueError("the model has a number that is NaN or infinite")
        cone = _cone(dims.nonneg - int(np.sum(~kept)), dims.psd)
        size = len(b) - equalities
        # Once the free variables are eliminated, these many constraints remain in each form.
        primal_constraints = len(b) - len(c)
        dual_constraints = len(c) - equalities
        dualised = primal_constraints > dual_constraints
        if dualised:
            matrix = scipy.sparse.hstack([A[equalities:].T, A[:equalities].T], format="csr")
            reduced = eliminate(matrix, -c, np.roll(b, -equalities), size)
        else:
            slacks = scipy.sparse.eye_array(len(b), size, k=-equalities)
            matrix = scipy.sparse.hstack([slacks, A], format="csr")
            reduced = eliminate(matrix, b, np.append(np.zeros(size), c), size)

        with jax.enable_x64(True):
            status, solution, values, multipliers = _solve(reduced, cone, self._solver, options)
        variables, y = reduced.restore(values, multipliers)
        duals = np.zeros(row.size)
        if dualised:
            x = y
            duals[kept] = np.roll(variables, equalities)
            status = keys.INFEASIBLE if reduced.slides else _SWAPPED.get(status, status)
        else:
            x = variables[size:]
            duals[kept] = -y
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
            "eq_dual": duals[:equalities],
            "ineq_dual": duals[equalities:],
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
    blocks = (-scalars, *orders) if scalars > 0 else tuple(orders)
    scales = np.where(rows == columns, 1, 2**0.5)
    return _Cone(blocks=blocks, rows=rows, columns=columns, scales=scales)


def _solve(
    reduced: Reduced, cone: _Cone, solver: Solver[Any] | None, options: dict[str, Any]
) -> tuple[str, Solution | None, np.ndarray, np.ndarray]:
    """CVXPY's status for the reduced problem, its solution, the cone's variables and the multipliers."""
    if reduced.inconsistent or not cone.blocks:
        status = keys.UNBOUNDED if reduced.slides else keys.OPTIMAL
        if reduced.inconsistent:
            status = keys.INFEASIBLE
        return status, None, np.zeros(cone.rows.size), np.zeros(reduced.b.size)
    table = reduced.matrix.tocoo()
    n = sum(map(abs, cone.blocks))
    which = table.row.astype(np.int64)
    places = table.col
    entries = Coordinates(which, cone.rows[places], cone.columns[places], table.data / cone.scales[places])
    cost = 0 * reduced.cost if reduced.slides else reduced.cost  # only whether it is feasible is in question
    upper = scipy.sparse.csr_array((cost / cone.scales, (cone.rows, cone.columns)), (n, n))
    problem = from_entries(upper, entries, reduced.b, cone.blocks, maximize=False, offset=reduced.offset)
    solution = solve(problem, solver, **options)
    if solution._factor is None:
        raise ValueError("JaxSDP needs a solver that carries a factor")

    factor = np.asarray(solution._factor)
    values = []
    start = 0
    for order in cone.blocks:
        part = factor[start : start + abs(order)]
        start += abs(order)
        values.append((part @ part.T)[np.triu_indices(order)] if order > 0 else np.sum(part**2, axis=1))
    status = _status(solution)
    status = keys.UNBOUNDED if reduced.slides and status == keys.OPTIMAL else status
    return status, solution, np.concatenate(values) * cone.scales, np.asarray(solution.y)


def _status(solution: Solution) -> str:
    # A sketch's figures describe a matrix of which its factor may hold only a part.
    errors = solution.sketch_errors
    factor = np.asarray(solution._factor)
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
