"""Limits on the largest eigenvalue of a Hermitian matrix: the probabilistic Lanczos bound, and dense ones.

The upper limit comes from Lanczos with a random start v₁. The recurrence gives vⱼ₊₁ = pⱼ(M) v₁ for
a polynomial pⱼ whose roots are the Ritz values. If x is the top eigenvector and λ its eigenvalue,

    |x* v₁| · |pⱼ(λ)| = |x* vⱼ₊₁| ≤ 1.

For v₁ uniform on the sphere, |x* v₁| ≥ δ / √n except with probability δ. Beyond its roots pⱼ
increases, so any t above all Ritz values with pⱼ(t) ≥ √n / δ is above λ. The same event serves every
j and every t, so the run may stop as soon as it has an answer, and the argument never uses the
orthogonality of the Lanczos vectors, which rounding destroys. The idea is that of van Dorsselaer,
Hochstenbach and van der Vorst.

The recurrence itself is taken as exact. In floating point it holds for a matrix within rounding of M, and a δ
below eps is an estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations, gram, lanczos, loops
from jaxsdp.linalg.arrays import divide, matmul, scale_rows, single_precision, sums
from jaxsdp.linalg.stacks import Stacks

# The trial limits: this many below the aim, each √2 times the last; then the aim; then this many above.
_BELOW_AIM = 16
_ABOVE_AIM = 111
# The last trial limit is this many times the norm, so that even a few steps prove one.
_TOP_LIMIT = 8
# The nearer an eigenvalue is to the aim, the longer its proof. An impatient one is begun only if the forecast
# is below the first share of the aim, and is given up at the second.
PROMISING = 0.7
GIVE_UP = 0.87
# A loose aim is proved almost at once, and these few steps give a much better limit.
FEWEST_STEPS = 48
_STEPS_PER_WAIT = 48  # on an accelerator: see `loops`
# The strides of so many tests span any range of float64 that rounding leaves.
_MOST_TESTS = 18
# Directions whose squared length is below this share of a block's are damped. Their rounding errors
# would otherwise pass for an eigenvalue: in float64, of 1e-10 times the norm.
_SPAN_NOISE = {"float32": 2e-6, "float64": 2e-10}
# Copies of a block with more numbers than this are made in single precision, to save memory.
_LARGE_BLOCK = 2**24
# A stack with up to this many rows is decomposed in full, which takes fewer kernels than one eigenvalue does.
_DECOMPOSED_ROWS = 128
# The roundings of a dense factorisation that do not depend on its order.
_DENSE_ROUNDINGS = 8
CHOLESKY_ROUNDINGS = 2


def dense_roundings(order: int, dtype: jnp.dtype, fixed: int = _DENSE_ROUNDINGS) -> float:
    """p(n) in the backward error p(n) · eps · ‖M‖ of a dense eigenvalue or Cholesky factorisation.

    LAPACK's guide states that bound for a modest p, and the worst case is linear in n. float64 can afford
    that. float32 gets √n, which holds with high probability (Higham and Mary). On the nearly constant
    matrices that are worst for it, the largest p seen was 6 in float32 and 9 in float64, for orders up to
    256.
    """
    return fixed + (order if jnp.finfo(dtype).dtype == jnp.float64 else order**0.5)


class Bracket(NamedTuple):
    """An eigenvalue exceeds `lower`, unless that is 0. `upper` is proved, and infinite if nothing is."""

    lower: Array
    upper: Array


class LanczosBudget(NamedTuple):
    """When to stop.

    After `min_steps` the run ends if it has proved the aim or has seen an eigenvalue above it; unless it
    is `patient`, one above `GIVE_UP` times the aim is enough. It always stops at `max_steps`.
    """

    min_steps: Array
    max_steps: Array
    patient: Array


class _Trials(NamedTuple):
    """The recurrence, and pⱼ(t) for each trial limit t.

    pⱼ(t) is the product of pivot / β over the steps, where the pivots are those of the Cholesky factorisation
    of t − T, for Lanczos's tridiagonal T. They stay positive exactly while t is above every Ritz value.
    """

    steps: Array
    recurrence: lanczos.Recurrence
    pivots: Array
    growth: Array  # pⱼ(t); zero for good once t is refuted, and infinite for good once it is proved


class _Test(NamedTuple):
    number: Array
    refuted: Array  # the limit before this one
    level: Array
    holds: Array


def bracket_largest(
    product: lanczos.Product,
    start: Array,
    *,
    aim: Array,
    norm: Array,
    risk: Array | float,
    budget: LanczosBudget,
    only_aim: bool = False,
) -> Bracket:
    """Try to prove that no eigenvalue exceeds `aim` > 0, and return the best limit that was proved.

    `product` must be Hermitian, and about `norm` in size at most. `start` (n,) is Gaussian, apart from zeros
    that the product keeps, and those coordinates are left out. `upper` is false with probability at most
    `risk`, if the matrix does not depend on `start`. The caller allows for rounding.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    unit = jnp.maximum(norm, aim)  # a square that vanished or overflowed would void the proof
    limits = _trial_limits(aim / unit, jnp.maximum(_TOP_LIMIT * norm, 2 * aim) / unit)
    limits, at_aim = (limits[_BELOW_AIM, None], 0) if only_aim else (limits, _BELOW_AIM)
    needed = start.size**0.5 / risk  # √n / δ

    def step(trials: _Trials) -> _Trials:
        last = trials.recurrence
        new = lanczos.extend(lambda vector: product(vector) * (1 / unit), last, least_beta=eps)
        pivots = limits - new.alpha - last.beta**2 / trials.pivots
        growth = jnp.where(pivots > 0, trials.growth * (pivots / new.beta), 0)
        growth = jnp.where(growth >= needed, jnp.inf, growth)
        was_decided = (trials.growth == 0) | jnp.isinf(trials.growth)
        growth = jnp.where(was_decided, trials.growth, growth)
        return _Trials(steps=trials.steps + 1, recurrence=new, pivots=pivots, growth=growth)

    def goes_on(trials: _Trials) -> Array:
        aim_is_proved = jnp.isinf(trials.growth[at_aim])
        aim_is_refuted = trials.growth[at_aim] == 0
        aim_is_too_near = (trials.growth[at_aim - 1] == 0) & ~budget.patient
        is_done = aim_is_proved | (aim_is_refuted | aim_is_too_near)
        is_done &= trials.steps >= jnp.maximum(budget.min_steps, FEWEST_STEPS)
        return (trials.steps < budget.max_steps) & ~is_done

    ones = jnp.ones_like(limits)
    first = _Trials(steps=jnp.int32(0), recurrence=lanczos.begin(start), pivots=ones, growth=ones)
    growth = loops.while_loop(goes_on, step, first, run=_STEPS_PER_WAIT).growth
    # Refuted limits lie below proved ones. One reduction finds the innermost of each.
    refuted = jnp.where(growth == 0, limits, 0)
    minus_proved = jnp.where(jnp.isinf(growth), -limits, -jnp.inf)
    innermost = jnp.max(jnp.stack([refuted, minus_proved]), axis=1)
    return Bracket(lower=unit * innermost[0], upper=-unit * innermost[1])


def _trial_limits(aim: Array, top: Array) -> Array:
    """A ladder of limits to test at once, from far below `aim` up to `top`, with `aim` as a rung."""
    rungs = np.arange(-_BELOW_AIM, _ABOVE_AIM + 1).astype(aim.dtype)
    below = np.where(rungs < 0, GIVE_UP * 2 ** ((rungs + 1) / 2), 1)
    return aim * below * (top / aim) ** (np.maximum(rungs, 0) / _ABOVE_AIM)


def bracket_by_tests(is_below: Callable[[Array], Array], guess: Array, *, aim: Array, norm: Array) -> Bracket:
    """From a test such as Cholesky's: of `guess` and the aim, the lower first, then in growing strides."""

    def test(last: _Test) -> _Test:
        stride = jnp.exp2(1 + last.number // 2).astype(aim.dtype)
        higher = jnp.where(last.level < aim, aim, jnp.maximum(stride * last.level, guess))
        level = jnp.where(last.number == 0, jnp.minimum(guess, aim), higher)
        return _Test(number=last.number + 1, refuted=last.level, level=level, holds=is_below(level))

    def goes_on(last: _Test) -> Array:
        return ~last.holds & (last.level < jnp.maximum(_TOP_LIMIT * norm, aim)) & (last.number < _MOST_TESTS)

    zero = jnp.zeros_like(aim)
    last = lax.while_loop(goes_on, test, _Test(jnp.int32(0), zero, zero, holds=jnp.bool_(False)))
    return Bracket(
        lower=jnp.where(last.holds, last.refuted, last.level),
        upper=jnp.where(last.holds, last.level, jnp.inf),
    )


def largest_dense(product: lanczos.Product, n: int, dtype: jnp.dtype) -> Array:
    """The largest eigenvalue, by forming the matrix. No chance is involved."""
    matrix = product(jnp.eye(n, dtype=dtype))
    return blocks.largest_eigenvalues(matrix) + factorisations.eigh_error(blocks.hermitian_part(matrix))


def largest_on_blocks(stacks: Stacks, matrix: Array, weights: Array) -> Bracket:
    """That of D^(−1/2) M D^(−1/2) for D = Diag(weights): as computed, and with the eigensolver's error."""
    dtype = matrix.dtype
    computed = []
    errors = []
    scaled = stacks.split(matrix * stacks.outer(divide(1, jnp.sqrt(weights))))
    for stack, rows in zip(scaled, stacks.members, strict=True):
        order = rows.shape[1]
        # Padding repeats a diagonal entry, which is never above the largest eigenvalue.
        padded = stack + blocks.from_diagonal((rows == stacks.n) * stack[:, 0, :1].real)
        if rows.size <= _DECOMPOSED_ROWS:
            computed.append(factorisations.eigh(blocks.hermitian_part(padded))[0][:, -1])
        else:
            computed.append(blocks.largest_eigenvalues(padded))
        norms = jnp.abs(stack).sum(axis=2).max(axis=1)
        rounding = jnp.finfo(dtype).eps * dense_roundings(order, dtype) * norms
        errors.append(rounding + factorisations.eigh_error(blocks.hermitian_part(padded)))
    values = jnp.concatenate(computed)
    return Bracket(*jnp.stack([values, values + jnp.concatenate(errors)]).max(axis=1))


def is_negative(stacks: Stacks, matrices: Array) -> Array:
    """Whether each of the matrices (..., size) is negative definite, apart from its rows of zeros.

    The test is Cholesky's method. Its backward error goes by the diagonal, which is lowered by so much
    beforehand.
    """
    dtype = matrices.dtype

    def factorise(stack: Array) -> Array:
        error = jnp.finfo(dtype).eps * dense_roundings(stack.shape[-1], dtype, CHOLESKY_ROUNDINGS)
        is_zero = jnp.all(stack == 0, axis=-1, keepdims=True)  # as padding is
        is_diagonal = jnp.eye(stack.shape[-1], dtype=bool)
        lowered = jnp.where(is_diagonal, is_zero - stack - error * jnp.abs(stack), -stack)
        return factorisations.cholesky(lowered).real

    return jnp.isfinite(sums(stacks.map(factorise, matrices))[0])


def largest_in_span(block: Array, image: Array, weights: Array) -> Array:
    """A lower limit on the largest positive eigenvalue, from a block (n, r) and its product (n, r)."""
    real = weights.dtype
    roots = jnp.sqrt(divide(weights, jnp.max(weights)))
    dtype = single_precision(block.dtype) if block.size > _LARGE_BLOCK else block.dtype
    block, image = (scale_rows(roots, part).astype(dtype) for part in (block, image))
    inverse = gram.inverse_root(matmul(block.conj().T, block), shift=_SPAN_NOISE[jnp.finfo(dtype).dtype.name])
    projected = matmul(matmul(inverse, matmul(block.conj().T, image)), inverse.conj().T)
    largest = blocks.largest_eigenvalues(jnp.nan_to_num(projected))
    return jnp.maximum(largest, 0).astype(real)
