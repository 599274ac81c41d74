"""A conic program as an SDP in standard form, and the SDP's solution as one of the program.

Either the slack s is the X of the SDP, once x has been substituted away, which suits a model with a PSD
variable. Or the dual variable z is, which suits a linear matrix inequality. The dual program is: minimise
b · z with Aᵀ z = −c, for z in the dual cone. Any squares are the same in both.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxsdp.certificate.accuracy import Errors
from jaxsdp.conic import residuals
from jaxsdp.conic.direct import Direct
from jaxsdp.conic.elimination import Reduced, eliminate, equilibrate, rescaled
from jaxsdp.conic.packing import Cone, Packed
from jaxsdp.conic.program import ConicProgram
from jaxsdp.conic.second_order import as_semidefinite
from jaxsdp.driver.plan import Form
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.presolve.faces import exposing_weights
from jaxsdp.presolve.stored import Data

# The status of a problem, from the status of its dual.
_SWAPPED = {Status.INFEASIBLE: Status.UNBOUNDED, Status.UNBOUNDED: Status.INFEASIBLE}
# Equations are nearly dependent if the squared sine between one and the others is below this.
_DEPENDENT = 1e-10


class Answer(NamedTuple):
    """To a conic program. If that is infeasible, `duals` is a Farkas ray z with b · z = −1."""

    status: Status
    x: np.ndarray
    duals: np.ndarray
    solution: Solution | None = None  # of the SDP, unless elimination alone has decided
    is_near: bool = False  # whether an answer that is not solved is nearly so
    slides: bool = False  # whether a free direction lowers the cost, so that a feasible program is unbounded


def constraint_count(program: ConicProgram, dualised: bool) -> int:
    """How many constraints remain once the free variables are eliminated, if none is redundant."""
    return program.c.size - program.equalities if dualised else program.b.size - program.c.size


class ConicForm(Form):
    """A program, or its dual, without the free variables.

    In the direct form, the scalars of the cones become measurements. In the other they are all rows of X.
    """

    def __init__(
        self, given: ConicProgram, dualised: bool, is_direct: bool, shares_code: bool = True
    ) -> None:
        self.given = given
        self.dualised = dualised
        self.is_direct = is_direct
        self._shares_code = shares_code
        unchanged = given, scipy.sparse.eye_array(given.b.size, format="csr")
        self.program, self._dual_map = unchanged if is_direct else as_semidefinite(given)
        self.reduced = _dual_form(self.program) if dualised else _primal_form(self.program)

    @functools.cached_property
    def _packed(self) -> Packed:
        reduced = self.reduced
        sign = -1 if self.dualised else 1
        reduced = reduced._replace(offset=reduced.offset + sign * self.program.constant)
        if reduced.slides:
            # Only whether the problem is feasible is in question.
            reduced = reduced._replace(cost=0 * reduced.cost, offset=0.0)
        return (Direct if self.is_direct else Packed)(self.program, reduced)

    @functools.cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        negligible = jax.device_put(np.float64(self.given.negligible))
        return dataclasses.replace(self._packed.problem(self._shares_code), negligible=negligible)

    def measured(self, solution: Solution, errors: Errors, tol: float) -> Errors:
        if self.reduced.slides:
            return errors
        x, z, slack = self._restored(*self._packed.variables(solution))
        value = self.given.value_at(x[: self.given.c.size]) + self.given.constant
        return residuals.errors_on(self.program, x, slack, z, value, -1 if self.dualised else 1, errors)

    def settled(self) -> Answer | None:
        """The answer, where elimination alone gives it."""
        reduced = self.reduced
        if self.dualised and reduced.slides:
            status = Status.UNBOUNDED  # the program's equalities are inconsistent, whatever the cone holds
        elif reduced.inconsistent:
            status = Status.INFEASIBLE
        elif not reduced.cost.size:
            status = Status.UNBOUNDED if reduced.slides else Status.SOLVED
        else:
            return None
        return self._answer(status, np.zeros(reduced.cost.size), np.zeros(reduced.b.size))

    def answer(self, solution: Solution) -> Answer:
        answer = self._answer(solution.status, *self._packed.variables(solution))
        return answer._replace(solution=solution, slides=self.reduced.slides)

    def _answer(self, status: Status, values: np.ndarray, multipliers: np.ndarray) -> Answer:
        x, duals, _ = self._restored(values, multipliers)
        status = _SWAPPED.get(status, status) if self.dualised else status
        if status == Status.INFEASIBLE:
            duals = self._farkas_ray(values, multipliers)
        return Answer(status, x[: self.given.c.size], self._dual_map @ duals)

    def _restored(
        self, values: np.ndarray, multipliers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, z and s, from the variables and the multipliers of the reduced problem."""
        program = self.program
        variables, y = self.reduced.restore(values, multipliers)
        if not self.dualised:
            return variables[values.size :], -y, np.append(np.zeros(program.equalities), values)
        slack = program.b - program.A @ y
        slack[: program.equalities] = 0
        return y, np.roll(variables, program.equalities), slack

    def _farkas_ray(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """z in the dual cone with Aᵀ z = 0 and b · z = −1."""
        program = self.program
        if self.dualised:
            ray = np.roll(self.reduced.primal_ray(values), program.equalities)
        else:
            ray = -self.reduced.dual_ray(multipliers)
        # The solver's ray is in the cone only to its tolerance, and a user may test these signs exactly.
        inequalities = slice(program.equalities, program.equalities + program.inequalities)
        ray[inequalities] = np.maximum(ray[inequalities], 0)
        return ray / abs(program.b @ ray)

    def exposes_face(self) -> bool:
        """Whether a constraint has b = 0 and a semidefinite matrix that reaches a semidefinite cone."""
        cone = Cone.of(self.program.inequalities, self.program.orders)
        b = self.reduced.b
        entries = cone.entries(self.reduced.matrix)
        data = Data(entries=entries, lower=b, upper=b, n=sum(map(abs, cone.blocks)))
        is_exposing = exposing_weights(data, float(np.finfo(float).eps)) != 0
        return bool(np.any(is_exposing[entries.which] & (entries.rows >= self.program.inequalities)))

    def has_dependent_equations(self) -> bool:
        """A solver takes those that are nearly so for redundant, and no residual shows that it has."""
        matrix = self.reduced.matrix
        if not matrix.nnz:
            return False
        matrix = rescaled(matrix, *equilibrate(matrix))
        matrix = rescaled(matrix, matrix.power(2).sum(axis=1) ** -0.5, np.ones(matrix.shape[1]))
        rank = scipy.linalg.lapack.dpstrf((matrix @ matrix.T).toarray(), tol=_DEPENDENT)[2]
        return bool(rank < matrix.shape[0])


def _primal_form(program: ConicProgram) -> Reduced:
    """The variables are the slacks in the cone, and then x."""
    size = program.b.size - program.equalities
    slacks = scipy.sparse.eye_array(program.b.size, size, k=-program.equalities)
    matrix = scipy.sparse.hstack([slacks, program.A], format="csr")
    return eliminate(matrix, program.b, np.append(np.zeros(size), program.c), size)


def _dual_form(program: ConicProgram) -> Reduced:
    """The variables are the duals of the cone, and then those of the equalities."""
    equalities = program.equalities
    matrix = scipy.sparse.hstack([program.A[equalities:].T, program.A[:equalities].T], format="csr")
    return eliminate(matrix, -program.c, np.roll(program.b, -equalities), program.b.size - equalities)
