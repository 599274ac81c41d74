"""An SDP in packed cone variables, from dense data that may be traced, solved to a refined point."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.conic.packing import Cone
from jaxsdp.driver import derivatives
from jaxsdp.linalg import sparse
from jaxsdp.linalg.arrays import unsigned
from jaxsdp.model import costs
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.joined import join
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.operators.table import Table
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Target
from jaxsdp.presolve import curtis_reid, equilibration


def solve_packed(cone: Cone, matrix: Array, b: Array, cost: Array, fitted: int) -> tuple[Array, Array, Array]:
    """Minimise cost · v + ‖the first `fitted` rows of (matrix @ v − b)‖² / 2, with the other rows zero.

    The results are v, the derivative of the value in b, and whether those were found.
    """
    if not cost.size:
        return cost, b, jnp.bool_(True)
    m = b.size
    n = sum(map(abs, cone.blocks))
    rows, columns = unsigned(cone.rows), unsigned(cone.columns)
    scales = cone.scales.astype(b.dtype)
    entries = jnp.vstack([matrix, cost]) / scales
    listed = curtis_reid.tabled(lax.stop_gradient(entries), rows, columns, lax.stop_gradient(jnp.abs(b)), n)
    sides = equilibration.sides_for(jnp, listed, m, n, b.dtype)
    units = sides[rows] * sides[columns]
    entries *= units

    above = rows != columns
    C = costs.from_pattern(n, cone.rows[above], cone.columns[above], entries[m, above], entries[m, ~above])
    targets: list[Target] = []
    targets += [LeastSquares(b[:fitted], jnp.asarray(0.5**0.5, b.dtype))] * (fitted > 0)
    targets += [Equality(b[fitted:])] * (fitted < m or not m)
    problem = Problem(
        domain=Semidefinite(cost=C, operator=Table(entries[:m], jnp.asarray(rows), jnp.asarray(columns), n)),
        target=join(targets, [size for size in (fitted, m - fitted) if size] or [0]),
        offset=jnp.zeros((), b.dtype),
        blocks=cone.blocks,
    )
    factor, y, is_found = derivatives.refined(problem)
    return (
        scales * units * sparse.sampled(factor, factor, jnp.asarray(rows), jnp.asarray(columns)),
        y,
        is_found,
    )
