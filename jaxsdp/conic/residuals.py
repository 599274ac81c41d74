"""The errors of an answer to a conic program, on that program's data.

The certificate of the SDP has vouched for the cones. What is added here is all that elimination and the way
back may have lost: an equation or a column that was dropped, and terms that cancel in the value.
"""

import numpy as np
from scipy.sparse import csr_array

from jaxsdp.certificate import feasibility
from jaxsdp.certificate.accuracy import Errors
from jaxsdp.conic.program import ConicProgram


@np.errstate(all="ignore")
def errors_on(
    program: ConicProgram,
    x: np.ndarray,
    slack: np.ndarray,
    z: np.ndarray,
    value: float,
    sign: int,
    inner: Errors,
) -> Errors:
    """`value` is the objective at x, with the constant. The SDP has `sign` times it, and `inner`."""
    A = program.A
    primal = A @ x + slack - program.b
    dual = A.T @ z + program.c
    squares = z[program.square_rows]
    dual_value = program.constant - program.b @ z - squares @ squares / 2
    terms = abs(program.constant) + np.abs(program.c) @ np.abs(x) + np.abs(program.b) @ np.abs(z)
    distance = abs(value - dual_value) + np.finfo(float).eps * terms
    moved = abs(sign * value - inner.objective)
    return inner._replace(
        objective=np.float64(sign * value),
        distance=np.maximum(distance, inner.distance + moved),
        priced=np.maximum(inner.priced, abs(z @ primal) + abs(x @ dual)),
        primal=np.maximum(inner.primal, _worst_row(A, primal, program.b, x, np.abs(slack))),
        dual=np.maximum(inner.dual, _worst_row(csr_array(A.T), dual, program.c, z, 0)),
    )


def _worst_row(
    matrix: csr_array, residual: np.ndarray, right: np.ndarray, point: np.ndarray, added: np.ndarray | int
) -> float:
    """The variables of a matrix are as accurate as its largest, so each counts with that size."""
    norms = np.sqrt(matrix.power(2).sum(axis=1))
    largest = np.abs(point).max(initial=0)
    # An empty row fixes an entry of a cone. It passes through elimination as it is, and has been measured.
    residual = np.where(norms > 0, residual, 0)
    rows = feasibility.Rows(residual, right, right, norms, norms * largest + added)
    return feasibility.worst_row(np, rows, entry=max(largest, 1))
