"""jaxsdp as a solver for CVXPY: `problem.solve(solver=JaxSDP())`."""

import time
from typing import Any, ClassVar

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.constraints import SOC, SvecPSD
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from jaxsdp.conic.forms import Answer
from jaxsdp.conic.plan import solve_conic
from jaxsdp.cvxpy._conic import from_cvxpy
from jaxsdp.linalg.random import is_key
from jaxsdp.model.status import Status
from jaxsdp.solvers.base import Solver

_OPTIONS = ("tol", "atol", "max_steps", "time_limit", "key")
# Tighter than `jaxsdp.solve`'s default, since CVXPY models expect the accuracy of an interior-point method.
_DEFAULT_TOL = 1e-7
_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.MAX_STEPS: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
}
# The status of a model whose cost falls along a free direction, from that of its feasibility problem.
_SLIDING = {keys.OPTIMAL: keys.UNBOUNDED, keys.OPTIMAL_INACCURATE: keys.UNBOUNDED_INACCURATE}


class JaxSDP(ConicSolver):
    """Solves CVXPY models with a quadratic objective and linear, second-order and semidefinite cones.

    `problem.solver_stats.extra_stats` is the `Solution` of the SDP that was solved, or None.

    Args:
        solver: such as `jaxsdp.LowRank()`. By default one is chosen.
        **options: `tol`, by default 1e-7, `atol`, `max_steps`, `time_limit` and `key`, as for `jaxsdp.solve`.
            They may also be given to `problem.solve`.

    Example:
        >>> import cvxpy as cp
        >>> from jaxsdp.cvxpy import JaxSDP
        >>> X = cp.Variable((2, 2), PSD=True)
        >>> problem = cp.Problem(cp.Minimize(X[0, 1]), [cp.diag(X) == 1])
        >>> round(float(problem.solve(solver=JaxSDP())), 3)
        -1.0
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(self, solver: Solver[Any] | None = None, **options: Any) -> None:
        super().__init__()
        self._solver = solver
        self._options = _checked(options)

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a model's canonical form for as long as the solver is equal."""
        return type(other) is type(self) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(self._settings())

    def _settings(self) -> tuple[Any, ...]:
        plain = {
            name: jax.random.key_data(each) if isinstance(each, jax.Array) and is_key(each) else each
            for name, each in self._options.items()
        }
        return self._solver, frozenset((name, tuple(np.ravel(each).tolist())) for name, each in plain.items())

    def name(self) -> str:
        return "JAXSDP"

    def supports_quad_obj(self) -> bool:
        return True

    def import_solver(self) -> None:
        return None

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[Any, Any]:
        data, inverse_data = super().apply(problem)
        data[keys.OFFSET] = inverse_data[keys.OFFSET]
        return data, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        began = time.perf_counter()
        options = {"tol": _DEFAULT_TOL, **self._options, **_checked(solver_opts), "progress": verbose}
        program, dual_map = from_cvxpy(data)
        result = solve_conic(program, self._solver, **options)
        duals = dual_map @ result.duals
        stats = {
            keys.SOLVE_TIME: time.perf_counter() - began,
            keys.NUM_ITERS: 0 if result.solution is None else int(result.solution.steps),
            keys.EXTRA_STATS: result.solution,
        }
        return {
            "status": _status(result),
            "value": program.value_at(result.x),
            "primal": result.x,
            "eq_dual": duals[: program.equalities],
            "ineq_dual": duals[program.equalities :],
            "stats": stats,
        }

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result = super().invert(solution, inverse_data)
        result.attr.update(solution["stats"])
        if result.status == keys.INFEASIBLE:
            for part, kind in (("eq_dual", self.EQ_CONSTR), ("ineq_dual", self.NEQ_CONSTR)):
                result.dual_vars |= get_dual_values(solution[part], extract_dual_value, inverse_data[kind])
        return result


def _status(answer: Answer) -> str:
    """In CVXPY's words."""
    status = _STATUSES.get(answer.status, keys.OPTIMAL_INACCURATE if answer.is_near else keys.SOLVER_ERROR)
    return _SLIDING.get(status, status) if answer.slides else status


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := set(options) - {*_OPTIONS, "use_quad_obj"}:
        raise TypeError(
            f"JaxSDP takes the options {', '.join(_OPTIONS)}, and not {', '.join(sorted(unknown))}"
        )
    return {name: value for name, value in options.items() if name in _OPTIONS}
