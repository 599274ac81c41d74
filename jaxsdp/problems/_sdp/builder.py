"""A problem from the user's own C, A and b."""

import contextlib
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp import operators
from jaxsdp.linalg.arrays import is_number, is_traced
from jaxsdp.linalg.chordal.cover import chordal_cover
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import costs, inputs, matrices
from jaxsdp.model.domains import chordal
from jaxsdp.model.domains.capped import Capped
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.joined import Joined, join
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.operators.base import Coordinates, Operator
from jaxsdp.model.operators.composite import Stack
from jaxsdp.model.operators.explicit import Dense, from_coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Target
from jaxsdp.presolve import structure
from jaxsdp.problems._sdp import block_inputs, entrywise
from jaxsdp.problems._sdp.entrywise import Part

# The most numbers that the cliques of a pattern may take, padded to one size.
_MAX_CLIQUE_ENTRIES = 2**26
# trace / max_eigenvalue counts as a whole number if only rounding, up to this relative error, says otherwise.
_WHOLE_TOLERANCE = 1e-14


@standard_promotion()
def sdp(
    C: Any,
    A: Any,
    b: Any,
    *,
    maximize: bool = False,
    trace: Any = None,
    max_trace: Any = None,
    offset: Any = 0.0,
    max_eigenvalue: float | None = None,
    pattern: Any = None,
    min_entry: Any = None,
    max_entry: Any = None,
    loss: Any = None,
) -> Problem:
    """Minimise or maximise <C, X> + offset over X ⪰ 0, subject to A(X) = b, or with another demand on A(X).

    X and C have order n, and A(X)ᵢ = <Aᵢ, X> for i = 1, …, m. X is complex if C or A is. Traced arrays cannot
    be checked, so their Hermitian parts are used.

    Args:
        C: a Hermitian matrix, dense, SciPy sparse or BCOO; or None for zero. For a block diagonal X, a tuple
            with a matrix for each block, or a vector for a block of nonnegative scalars.
        A: a dense or BCOO array (m, n, n), a list of SciPy sparse matrices or one table (m, n²) of them, one
            of `jaxsdp.operators`, or None. With blocks, a tuple with an array or a list for each, or a matrix
            (m, k) for k scalars.
        b: a vector (m,), an `Interval` or a `Ball`; or a `Loss` or `LeastSquares`, which is added to the
            objective, or subtracted when maximising. None if A is.
        maximize: the sense of the objective.
        trace: tr X must equal this.
        max_trace: tr X must not exceed this. Without a trace, given or implied, there is seldom a bound.
        offset: a constant in the objective.
        max_eigenvalue: X ⪯ max_eigenvalue · I. It needs a trace or a max_trace, and neither may be traced.
        pattern: a matrix (n, n). Off the diagonal, X is zero wherever this and its transpose are.
            C and A must then be stored matrices, and not traced.
        min_entry: no entry of a real X is below this: a number, a matrix, or a tuple with one for each block.
            0 gives a doubly nonnegative X.
        max_entry: likewise, none is above this.
        loss: a convex quadratic term beside the constraints, which is subtracted when maximising.
            `LeastSquares(G, weights)` is ‖weights ∘ (X − G)‖², with G and the weights like `min_entry`.
            A pair (B, `LeastSquares`) is that loss of the measurements B(X), with B given as an operator.

    Example:
        Minimise 2 X₀₁ subject to X₀₀ = X₁₁ = 1.

        >>> import jaxsdp
        >>> import numpy as np
        >>> C = np.array([[0.0, 1.0], [1.0, 0.0]])
        >>> A = np.array([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])])
        >>> solution = jaxsdp.solve(jaxsdp.sdp(C, A, np.ones(2)))
        >>> round(float(solution.objective), 2)
        -2.0
    """
    if trace is not None and max_trace is not None:
        raise ValueError("give trace or max_trace, not both")
    if (A is None) != (b is None) or (A is None and C is None and loss is None):
        raise ValueError("give A and b together, and give at least one of C, A and loss")
    real = inputs.real_type(C, A, b, trace, max_trace, offset, min_entry, max_entry, loss)
    blocks = None
    if block_inputs.are_blocks(C):
        C, A, blocks = block_inputs.join(C, A)
    if inputs.is_jax_sparse(C) and not is_traced(C):
        _, rows, columns, values = inputs.jax_sparse_entries("C", C, 2)
        upper = scipy.sparse.csr_array((values, (rows, columns)), C.shape)
        C = upper + scipy.sparse.triu(upper, 1).T.conj()
    C = C if C is None or inputs.is_jax_sparse(C) else inputs.as_matrix("C", C)
    operator = as_operator(A, _order_of(loss) if C is None else C.shape[0])
    n = operator.shape[1]
    if C is not None and C.shape != (n, n):
        raise ValueError(f"C has shape {C.shape}, but A acts on matrices of order {n}")
    parts = [Part(operator, b if isinstance(b, Target) else Equality(0.0 if b is None else b))]
    is_complex = operator.is_complex or np.iscomplexobj(C)
    if min_entry is not None or max_entry is not None:
        parts.append(entrywise.limits(min_entry, max_entry, blocks or (n,)))
    if loss is not None:
        parts.append(_loss(loss, blocks or (n,), is_complex))
        is_complex |= parts[-1].operator.is_complex
    if is_complex and (min_entry is not None or max_entry is not None):
        raise ValueError("min_entry and max_entry need a real X; limit parts of it with operators.entries")
    dtype = np.result_type(real, np.complex64) if is_complex else real
    # Under jit, constraints that are constants stay so, and their structure can be seen.
    with contextlib.nullcontext() if is_traced(parts) else jax.ensure_compile_time_eval():
        operator, target = _together(parts, dtype)

    is_bound = max_trace is not None
    given_trace = max_trace if is_bound else trace
    limit = _checked_trace("max_trace" if is_bound else "trace", given_trace, real)
    cost = as_cost(C, n, dtype)
    domain = Semidefinite(cost=cost, operator=operator, trace=limit, trace_is_bound=is_bound)
    if max_eigenvalue is not None and pattern is not None:
        raise ValueError("give max_eigenvalue or pattern, not both")
    if max_eigenvalue is not None:
        count = _count(n, given_trace, is_bound, max_eigenvalue)
        domain = Capped(cost=cost, operator=operator, trace=limit, trace_is_bound=is_bound, count=count)
    elif pattern is not None:
        domain, target = _on_pattern(domain, target, C, pattern)
    else:
        domain, target = structure.exploit(domain, target, C, blocks)
    offset = inputs.as_real("offset", offset, (), real)
    return Problem(domain=domain, target=target, offset=offset, maximize=bool(maximize), blocks=blocks)


@standard_promotion()
def from_entries(
    upper: Any,
    entries: Coordinates,
    b: np.ndarray | Target,
    blocks: tuple[int, ...],
    *,
    maximize: bool,
    offset: float = 0,
    m: int | None = None,
    unit_diagonal: bool = True,
) -> Problem:
    """A problem from the upper triangle of a block diagonal C, and the entries of A.

    b is the right-hand side of equalities, or a checked target for `m` measurements.
    """
    real = inputs.real_type()
    n = upper.shape[0]
    C = upper + scipy.sparse.triu(upper, 1).T.conj()
    is_complex = np.iscomplexobj(C) or np.iscomplexobj(entries.values)
    dtype = np.result_type(real, np.complex64) if is_complex else real
    if m is None:
        assert isinstance(b, np.ndarray)
        m = b.size
    operator = inputs.with_precision(from_coordinates(m, n, entries), real)
    domain = Semidefinite(cost=as_cost(C, n, dtype), operator=operator)
    target = b if isinstance(b, Target) else Equality(b).checked_for(m, real)
    orders = None if blocks == (n,) else blocks
    domain, target = structure.exploit(domain, target, C, orders, unit_diagonal)
    return Problem(
        domain=domain,
        target=target,
        offset=jax.device_put(real.type(offset)),
        maximize=maximize,
        blocks=orders,
    )


def _order_of(loss: Any) -> int:
    """Of X, as far as the loss tells it."""
    if isinstance(loss, tuple) and len(loss) == 2:
        return as_operator(loss[0], 0).shape[1]
    is_matrix = isinstance(loss, LeastSquares) and not isinstance(loss.b, tuple) and np.ndim(loss.b) == 2
    return np.shape(loss.b)[0] if is_matrix else 0


def _loss(loss: Any, blocks: tuple[int, ...], is_complex: bool) -> Part:
    n = sum(map(abs, blocks))
    if isinstance(loss, LeastSquares) and not n:
        raise ValueError("the loss does not tell the shape of X; give C, which for blocks is a tuple")
    if isinstance(loss, LeastSquares):
        return entrywise.distance(loss, blocks, is_complex)
    if not (isinstance(loss, tuple) and len(loss) == 2 and isinstance(loss[1], LeastSquares)):
        raise TypeError(
            "loss must be LeastSquares(G) for a matrix G, or a pair of an operator and LeastSquares"
        )
    if len(blocks) > 1 or blocks[0] < 0:
        raise ValueError("where X has blocks, loss must be LeastSquares(G) with a tuple G")
    operator = as_operator(loss[0], n)
    if operator.shape[1] != n:
        raise ValueError(f"loss's operator acts on matrices of order {operator.shape[1]}, and not {n}")
    return Part(operator, loss[1])


def _together(parts: list[Part], dtype: np.dtype) -> Part:
    """Checked, and as one operator and one target."""
    real = np.finfo(dtype).dtype
    used = [part.operator for part in parts if part.operator.shape[0]] or [parts[0].operator]
    stacked = tuple(inputs.with_precision(used, real))
    operator = stacked[0] if len(stacked) == 1 else Stack(stacked)
    operator = operator.for_problem(dtype)
    sizes = [part.operator.shape[0] for part in parts]
    targets = [part.target.checked_for(size, real) for part, size in zip(parts, sizes, strict=True)]
    return Part(operator, join(targets, sizes))


def _checked_trace(name: str, trace: Any, real: np.dtype) -> Array | None:
    if trace is None:
        return None
    trace = inputs.as_real(name, trace, (), real) if is_traced(trace) else _positive(name, trace, real)
    trace = inputs.refuse_unless(trace > 0, f"{name} must be positive", trace)
    return jax.device_put(trace)


def as_operator(A: Any, n: int) -> Operator:
    if A is None:
        return Dense(jnp.zeros((0, n, n)))
    if isinstance(A, Operator):
        return A
    if callable(A):
        raise TypeError("A must not be a plain function; wrap it with jaxsdp.operators.from_function")
    if inputs.is_jax_sparse(A) or block_inputs.has_scipy_sparse(A):
        return operators.sparse(A)
    return operators.dense(A)


def as_cost(C: Any, n: int, dtype: np.dtype) -> matrices.Matrix:
    """A checked C, or None for zero, in the representation that suits it: diagonal, sparse or dense."""
    real = np.finfo(dtype).dtype
    if inputs.is_jax_sparse(C):
        entries = inputs.jax_sparse_entries("C", C, 2)
        _, rows, columns, values = entries.where(entries.rows != entries.columns)
        on_diagonal = entries.where(entries.rows == entries.columns)
        diagonal = jnp.zeros(n, real).at[on_diagonal.rows].set(on_diagonal.values.real.astype(real))
        return costs.from_pattern(n, rows, columns, jnp.asarray(values, dtype), diagonal)
    if is_traced(C):
        C = C.astype(dtype)
        return costs.from_dense(jnp.diagonal(C).real, jnp.where(jnp.eye(n, dtype=bool), 0, C))
    return costs.from_host(scipy.sparse.csr_array((n, n) if C is None else C), dtype)


def _positive(name: str, value: Any, real: np.dtype) -> Array:
    if not (is_number(value, numbers.Real) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return real.type(value)


def _count(n: int, trace: Any, is_bound: bool, cap: Any) -> float:
    """How many eigenvalues of an extreme point are at the cap."""
    if trace is None or is_traced(trace):
        raise ValueError("max_eigenvalue needs a trace or a max_trace that is not traced")
    count = float(trace) / float(_positive("max_eigenvalue", cap, np.dtype(float)))
    if math.isclose(count, round(count), rel_tol=_WHOLE_TOLERANCE):
        count = float(round(count))
    if count > n and not is_bound:
        raise ValueError(f"no matrix of order {n} has the trace {trace} with eigenvalues up to {cap}")
    return count


def _on_pattern(domain: Semidefinite, target: Target, C: Any, pattern: Any) -> tuple[Semidefinite, Target]:
    """The domain over a chordal cover of the pattern, and the target with the cover's fill held at zero."""
    n = domain.n
    operator = domain.operator
    if is_traced((C, operator, pattern)) or not operator.has_entries:
        raise ValueError("pattern needs C and A as dense or sparse matrices that are not traced")
    pattern = scipy.sparse.csr_array(
        pattern if scipy.sparse.issparse(pattern) else inputs.as_array("pattern", pattern)
    )
    if pattern.shape != (n, n):
        raise ValueError(f"pattern must have shape {(n, n)}, not {pattern.shape}")
    symmetric = (pattern != 0) + (pattern != 0).T
    cliques, fill = chordal_cover(symmetric, max_clique=math.isqrt(_MAX_CLIQUE_ENTRIES))
    width = max(map(len, cliques))
    if len(cliques) * width**2 > _MAX_CLIQUE_ENTRIES:
        raise ValueError(
            f"pattern's chordal cover is too large: {len(cliques):,} cliques of up to {width:,} rows"
        )

    if fill.size:
        zeros = operators.entries(n, *fill.T, imaginary=np.dtype(domain.dtype).kind == "c")
        operator = operators.stack(operator, zeros)
        fill_is_zero = Equality(0.0).checked_for(zeros.shape[0], domain.cost.diagonal.dtype)
        target = Joined(parts=(target, fill_is_zero), sizes=(domain.m, zeros.shape[0]))
    sparse_cost = scipy.sparse.csr_array((n, n) if C is None else C)
    table = chordal.lay_out(cliques, sparse_cost, operator.coordinates())
    built = chordal.Chordal(
        cost=domain.cost,
        operator=operator,
        trace=domain.trace,
        trace_is_bound=domain.trace_is_bound,
        cliques=table,
    )
    return inputs.with_precision(built, domain.cost.diagonal.dtype), target
