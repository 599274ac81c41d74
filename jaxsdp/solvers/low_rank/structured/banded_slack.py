"""The slack of a problem whose C and Aᵢ fit into a narrow band: its proof, and a preconditioner.

Cholesky's test needs no bound on the trace. It proves that the slack is negative semidefinite, and then the
dual value is a bound.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate import rounding_error
from jaxsdp.certificate.verifiers import Eigenvalue, Verifier
from jaxsdp.linalg import banded, eigenvalue_bounds, sparse
from jaxsdp.linalg.arrays import pytree, unsigned
from jaxsdp.linalg.eigenvalue_bounds import CHOLESKY_ROUNDINGS, Bracket
from jaxsdp.model.domains.base import EigenvalueBound, EigenvalueQuery, Slack
from jaxsdp.model.domains.semidefinite import MatrixSlack
from jaxsdp.model.domains.top_eigenvalue import DENSE_ORDER
from jaxsdp.model.matrices import DenseMatrix, DiagonalMatrix, SparseMatrix
from jaxsdp.model.operators.explicit import Sparse
from jaxsdp.model.problem import Problem

# A band is not looked for beyond this many entries in a row, on average.
_MOST_PER_ROW = 40
# The preconditioner is that of the cost plus this share of its diagonal. Free rows may be far longer than
# the others, and get only what keeps a singular cost definite.
_SHIFT = 1e-7
_FREE_SHIFT = 1e-13


@pytree
class BandedSlack(Verifier):
    """The terms of sign · C − A*(y) on and above the diagonal. Those of C have the index m."""

    band: banded.Band
    which: Array
    values: Array
    rows: Array
    columns: Array
    most_terms: Array  # in one entry

    allowance_is_final = False

    def allowance(self, problem: Problem, slack: Slack, is_bounded: bool) -> Array:
        return rounding_error.in_products(slack)

    def eigenvalue(
        self, problem: Problem, slack: Slack, query: EigenvalueQuery, allowance: Array, is_bounded: bool
    ) -> Eigenvalue:
        assert isinstance(slack, MatrixSlack)

        def is_below(level: Array) -> Array:
            return self.is_negative(slack.y, level * slack.weights)

        zero = jnp.zeros_like(query.aim)
        if is_bounded:
            bracket = eigenvalue_bounds.bracket_by_tests(
                lambda level: is_below(query.centre + level), query.aim / 4, aim=query.aim, norm=slack.norm
            )
            limit = query.centre + bracket.upper
        else:
            limit = jnp.where(is_below(zero), zero, jnp.inf)
            bracket = Bracket(lower=zero, upper=limit)
        return Eigenvalue(limit, limit, EigenvalueBound(zero, bracket, searched=jnp.bool_(True)))

    def is_negative(self, y: Array, shifts: Array) -> Array:
        """Whether the slack of y, in the sign of the maximum, is below Diag(shifts), for all its rounding."""
        terms = self._terms(y)
        diagonal = shifts + self._on_diagonal(terms, len(shifts))
        # Cholesky's error goes by the diagonal. So does that of forming a definite matrix, but for its terms
        # that cancel, and those are the constraints'.
        width = self.band.rows.shape[1]  # the factor stays in the band, so no sum has more terms
        roundings = eigenvalue_bounds.dense_roundings(width, terms.dtype, CHOLESKY_ROUNDINGS)
        cancelled = jnp.abs(shifts) + banded.row_sums(self.band, jnp.abs(terms), len(shifts))
        cancelled += self._on_diagonal(jnp.abs(terms), len(shifts))
        errors = roundings * jnp.abs(diagonal) + (1 + self.most_terms) * cancelled
        return banded.is_definite(self.band, terms, diagonal - jnp.finfo(terms.dtype).eps * errors)

    def cost_factor(self, problem: Problem, is_fixed: Array, of_free_rows: Array) -> banded.Factor:
        """Of −sign · C, a little shifted, or of its free rows alone. It needs C to be like a Laplacian."""
        terms = self._terms(problem.domain.zeros())
        diagonal = self._on_diagonal(terms, problem.n) * (1 + jnp.where(is_fixed, _SHIFT, _FREE_SHIFT))
        is_left_out = of_free_rows & is_fixed
        terms = jnp.where(
            sparse.take(is_left_out, self.rows) | sparse.take(is_left_out, self.columns), 0, terms
        )
        return banded.factorise(self.band, terms, jnp.where((diagonal == 0) | is_left_out, 1, diagonal))

    def _terms(self, y: Array) -> Array:
        """Of the negated slack."""
        return self.values * sparse.take(jnp.append(y, -1), self.which)

    def _on_diagonal(self, terms: Array, n: int) -> Array:
        return sparse.add_at(n, self.rows, jnp.where(self.rows == self.columns, terms, 0))


def lay_out(problem: Problem) -> BandedSlack | None:
    """On the host; None if there is no narrow band."""
    operator, cost = problem.matrices.operator, problem.cost
    m, n = operator.shape
    has_dense_part = any(
        getattr(part, "constants", None) is not None for part in getattr(operator, "parts", [operator])
    )
    if (
        not (operator.has_entries and isinstance(cost, SparseMatrix | DiagonalMatrix | DenseMatrix))
        or has_dense_part
    ):
        return None
    if isinstance(operator, Sparse) and operator.rows.size > _MOST_PER_ROW * n / 2:
        return None
    entries = operator.coordinates()
    of_cost = cost.to_scipy().tocoo()
    if of_cost.nnz > _MOST_PER_ROW * n and n > DENSE_ORDER:
        return None
    is_upper = of_cost.row <= of_cost.col
    rows = np.append(entries.rows, of_cost.row[is_upper])
    columns = np.append(entries.columns, of_cost.col[is_upper])
    above = np.flatnonzero(rows != columns)
    both = np.append(rows[above], columns[above]), np.append(columns[above], rows[above])
    band = banded.of_entries(n, *both, np.tile(above, 2), int)
    if band is None:
        return None
    slack = BandedSlack(
        band=band,
        which=unsigned(np.append(entries.which, np.full(is_upper.sum(), m))),
        values=np.append(entries.values, problem.sign * of_cost.data[is_upper]).astype(problem.real),  # type: ignore[arg-type]
        rows=unsigned(rows),
        columns=unsigned(columns),
        most_terms=problem.real.type(np.unique_counts(rows * n + columns).counts.max()),
    )
    return jax.device_put(slack)
