"""A linear matrix inequality. Over a simple set it is problem (14) of Lu, Nemirovski and Monteiro."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxsdp.linalg.arrays import check_count, is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs, on_cliques
from jaxsdp.model.domains.inequality import REGIONS, Inequality, Region
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.operators.explicit import from_coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.targets import Equality
from jaxsdp.problems._sdp.builder import as_cost, as_operator, sdp
from jaxsdp.solvers.mirror_prox.solver import DEFAULT_BLOCK

# A given interior point may lie outside the set by this share of its radius.
_INSIDE = 1e-6
# The margin is searched for by halving. This share of it is used, and the rest covers the test's rounding.
_MOST_HALVINGS = 35
_MARGIN_SHARE = 0.9


@standard_promotion()
def matrix_inequality(
    c: Any,
    A0: Any,
    A: Any,
    *,
    within: str | None = "ball",
    radius: float = 1.0,
    interior: Any = None,
    max_block: int = DEFAULT_BLOCK,
) -> Problem:
    """Maximise c · x over a simple set, or over all x, subject to A0 + Σ xᵢ A[i] ⪰ 0.

    Within a set `MirrorProx` solves it, and `solution.x` is always feasible. For a free x the data may be
    traced, and `x` and the value have derivatives. `solution.factor` is that of the Y that proves the bound.

    Args:
        c: a real vector (m,).
        A0: a Hermitian matrix, dense or SciPy sparse.
        A: m such matrices.
        within: "ball", "nonnegative ball", "box", "l1 ball", "simplex" (x ≥ 0, Σ x ≤ radius) or
            "flat simplex" (Σ x = radius). All but the last hold the origin. None for a free x.
        radius: of that set.
        interior: a point of the set at which the matrix is positive definite. By default the one nearest
            the origin. The more definite the matrix is there, the faster the objective converges.
        max_block: a pattern that needs a block of more rows is refused.

    Example:
        >>> import numpy as np, scipy.sparse
        >>> from jaxsdp import problems
        >>> exchange = scipy.sparse.csr_array([[0.0, 1.0], [1.0, 0.0]])
        >>> problems.matrix_inequality([1.0], np.eye(2), [exchange], radius=2.0).n
        2
    """
    if within is None:
        if interior is not None:
            raise ValueError("interior is a point of a set, so it needs within")
        return _with_free_x(c, A0, A)
    if is_traced((c, A0, A, radius, interior)):
        raise TypeError("matrix_inequality needs data that are not traced, unless within=None")
    if within not in REGIONS:
        raise ValueError(f"within must be one of {', '.join(map(repr, REGIONS))} or None, not {within!r}")
    check_count("max_block", max_block, 1)
    real = inputs.real_type()
    A0 = scipy.sparse.csr_array(inputs.as_matrix("A0", A0))
    m, n, entries = inputs.sparse_entries("A", A)
    if A0.shape != (n, n):
        raise ValueError(f"A0 has shape {A0.shape}, but A holds matrices of order {n}")
    size = inputs.as_real("radius", radius, (), real)
    region = Region(inputs.refuse_unless(size > 0, "radius must be positive", size), within)
    given = inputs.as_real("interior", 0 if interior is None else interior, (m,), real)
    inside = region.project(given)
    if interior is not None and not np.allclose(inside, given, rtol=0, atol=_INSIDE * radius):
        raise ValueError(f"interior must lie in the {within}")

    is_complex = "c" in (A0.dtype.kind, entries.values.dtype.kind)
    dtype = np.result_type(real, np.complex64) if is_complex else real
    operator = inputs.with_precision(from_coordinates(m, n, entries), real)
    matrices = Semidefinite(cost=as_cost(A0, n, dtype), operator=operator)
    tables = on_cliques.lay_out(matrices, max_block)

    values = entries.values * np.asarray(inside)[entries.which]
    upper = scipy.sparse.csr_array((values, (entries.rows, entries.columns)), (n, n))
    at_interior = A0 + upper + scipy.sparse.triu(upper, 1).T.conj()
    overlaps = np.asarray(tables.tree.overlaps, float)[np.asarray(tables.tree.diagonal)]
    margins = _margins(at_interior, overlaps)
    domain = Inequality(
        matrices=matrices,
        on_cliques=tables,
        c=inputs.as_real("c", c, (m,), real),
        region=region,
        interior=inside,
        margins=jax.device_put(margins.astype(real)),
    )
    return Problem(
        domain=domain,
        target=Equality(jnp.zeros(0, real)),
        offset=jnp.zeros((), real),
        maximize=True,
        negligible=NEGLIGIBLE * region.support(jnp.abs(domain.c)),
    )


def _with_free_x(c: Any, A0: Any, A: Any) -> Problem:
    A0 = inputs.as_matrix("A0", A0)
    operator = as_operator(A, A0.shape[0])
    m, n = operator.shape
    if A0.shape != (n, n):
        raise ValueError(f"A0 has shape {A0.shape}, but A holds matrices of order {n}")
    c = inputs.as_array("c", c)
    if c.shape != (m,) or np.iscomplexobj(c):
        raise ValueError(f"c must be a real vector with an entry for each of the {m} matrices of A")
    return dataclasses.replace(sdp(A0, operator, -1.0 * c), answers_dual=True)


def _margins(matrix: Any, shape: np.ndarray) -> np.ndarray:
    """A multiple of `shape`, within a factor of three of the largest that is a diagonal below the matrix."""
    largest = np.min(matrix.diagonal().real / shape)
    for multiple in largest * 0.5 ** np.arange(1, _MOST_HALVINGS + 1):
        if multiple > 0 and _is_definite(matrix - scipy.sparse.diags_array(multiple * shape)):
            return _MARGIN_SHARE * multiple * shape
    raise ValueError(
        "A0 + Σ xᵢ A[i] must be positive definite at interior, by default the point nearest the origin"
    )


def _is_definite(matrix: Any) -> bool:
    """Elimination with no exchange of rows leaves positive pivots exactly then."""
    try:
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(np.all(factors.U.diagonal().real > 0))
