"""Upper and lower limits on the largest eigenvalue of a Hermitian matrix.

The upper limit comes from Lanczos on a random block V₁ of k columns, taken as one long vector. The recurrence
gives Vⱼ₊₁ = pⱼ(M) V₁ for a polynomial pⱼ whose roots are the Ritz values. If x is the top eigenvector and λ its
eigenvalue,

    ‖x* V₁‖ · |pⱼ(λ)| = ‖x* Vⱼ₊₁‖ ≤ 1.

For V₁ uniform on the sphere, ‖x* V₁‖ ≥ s except with a probability δ that `_least_overlap` relates to s. Beyond
its roots pⱼ increases, so any t above all Ritz values with pⱼ(t) ≥ 1 / s is above λ. The same event serves every
j and every t, so the run may stop as soon as it has an answer, and the argument never uses the
orthogonality of the Lanczos vectors, which rounding destroys. The idea, for one column, is that of van
Dorsselaer, Hochstenbach and van der Vorst. s is about δ^(1/k) / √n, so a few columns save most of the steps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations, lanczos
from jaxsdp.linalg.arrays import divide, matmul, scale_rows

# The trial limits: this many below the aim, each √2 times the last, then the aim, then this many above.
_BELOW_AIM, _ABOVE_AIM = 16, 111
# The nearer an eigenvalue is to the aim, the longer its proof. An impatient run gives up at this share.
GIVE_UP = 2**-0.5
# A loose aim is proved almost at once, and these few steps give a much better limit.
FEWEST_STEPS = 48


class Bracket(NamedTuple):
    """`lower` is an eigenvalue's size that was seen; `upper` is proved, and infinite if nothing is."""

    lower: Array
    upper: Array


class Effort(NamedTuple):
    """When to stop.

    After `min_steps` the run ends if it has proved the aim or has seen an eigenvalue above it; unless it
    is `patient`, one above `GIVE_UP` times the aim is enough. It always stops at `max_steps`.
    """

    min_steps: Array
    max_steps: Array
    patient: Array


def bracket_largest(
    product: lanczos.Product,
    weights: Array,
    dtype: jnp.dtype,
    key: Array,
    *,
    aim: Array,
    norm: Array,
    risk: Array | float,
    effort: Effort,
    columns: int = 1,
) -> Bracket:
    """Try to prove that no eigenvalue exceeds `aim` > 0, and return the best limit that was proved.

    `product` must be self-adjoint in the inner product with these `weights` (n,), and about `norm`
    in size at most. Coordinates of weight zero are left out. `upper` is false with probability at
    most `risk`, if the matrix does not depend on `key`. The caller allows for rounding.
    """
    eps = float(jnp.finfo(dtype).eps)
    unit = jnp.maximum(norm, aim)  # a square that vanished or overflowed would void the proof
    limits = _trial_limits(aim / unit, jnp.maximum(8 * norm, 2 * aim) / unit)
    needed = 1 / _least_overlap(weights.size, columns * (1 + jnp.issubdtype(dtype, jnp.complexfloating)), risk)
    shape = weights.shape if columns == 1 else (weights.size, columns)
    weights = weights if columns == 1 else weights[:, None]
    start = jax.random.normal(key, shape, dtype) * divide(1, jnp.sqrt(weights))

    # pⱼ(t) is the product of pivot / β over the steps, where the pivots are those of the Cholesky
    # factorisation of t − T. They stay positive exactly while t is above every Ritz value. A limit
    # keeps its verdict once it has one: growth is zero if it is refuted, and infinite if proved.
    Carry = tuple[Array, lanczos.Recurrence, Array, Array]

    def step(carry: Carry) -> Carry:
        count, last, pivots, growth = carry
        new = lanczos.extend(lambda vector: product(vector) * (1 / unit), last, weights, least_beta=eps)
        pivots = limits - new.alpha - last.beta**2 / pivots
        grown = jnp.where(pivots > 0, growth * (pivots / new.beta), 0)
        grown = jnp.where(grown >= needed, jnp.inf, grown)
        return count + 1, new, pivots, jnp.where((growth == 0) | jnp.isinf(growth), growth, grown)

    def undecided(carry: Carry) -> Array:
        count, _, _, growth = carry
        hopeless = (growth[_BELOW_AIM] == 0) | ((growth[_BELOW_AIM - 1] == 0) & ~effort.patient)
        done = (jnp.isinf(growth[_BELOW_AIM]) | hopeless) & (
            count >= jnp.maximum(effort.min_steps, FEWEST_STEPS)
        )
        return (count < effort.max_steps) & ~done

    ones = jnp.ones_like(limits)
    *_, growth = lax.while_loop(undecided, step, (jnp.int32(0), lanczos.begin(start, weights), ones, ones))
    # Refuted limits lie below proved ones. One reduction finds the innermost of each.
    ends = jnp.max(
        jnp.stack([jnp.where(growth == 0, limits, 0), jnp.where(jnp.isinf(growth), -limits, -jnp.inf)]),
        axis=1,
    )
    return Bracket(unit * ends[0], -unit * ends[1])


def _least_overlap(n: int, k: int, risk: Array | float) -> Array | float:
    """The length that a given k of a random unit vector's n · k real coordinates reach, but for this risk.

    Its square has the law Beta(k / 2, (n − 1) k / 2), and so is below t with probability at most
    (t n k / 2)^(k / 2) / Γ(k / 2 + 1).
    """
    return (risk * math.gamma(k / 2 + 1)) ** (1 / k) * (2 / (n * k)) ** 0.5


def _trial_limits(aim: Array, top: Array) -> Array:
    """A ladder of limits to test at once, from far below `aim` up to `top`, with `aim` as a rung."""
    rungs = np.arange(-_BELOW_AIM, _ABOVE_AIM + 1).astype(aim.dtype)
    return aim * 2 ** (np.minimum(rungs, 0) / 2) * (top / aim) ** (np.maximum(rungs, 0) / _ABOVE_AIM)


def largest_dense(
    product: lanczos.Product, weights: Array, dtype: jnp.dtype, members: tuple[Array, ...] | None = None
) -> Array:
    """The largest eigenvalue, by forming the matrix, or its blocks with these rows. No chance is involved."""
    n, root = weights.size, jnp.sqrt(weights)
    if members is None:
        return blocks.largest_eigenvalues(scale_rows(root, product(jnp.diag(divide(1, root)).astype(dtype))))
    image = scale_rows(root, product(scale_rows(divide(1, root), blocks.stacked_identity(members, n, dtype))))

    def largest(rows: Array) -> Array:
        # Padding repeats a diagonal entry, which is never above the largest eigenvalue.
        stack = blocks.cut(image, rows)
        return jnp.max(
            blocks.largest_eigenvalues(stack + blocks.from_diagonal((rows == n) * stack[:, 0, :1].real))
        )

    return jnp.max(jnp.stack([largest(rows) for rows in members]))


def is_negative(
    product: lanczos.Product, margins: Array, dtype: jnp.dtype, members: tuple[Array, ...]
) -> Array:
    """Whether a matrix with these blocks is below −Diag(margins). A row with no margin must be zero."""
    identity = blocks.stacked_identity(members, margins.size, dtype)
    image = -product(identity) - scale_rows(jnp.where(margins == 0, -1, margins), identity)
    stacks = (blocks.cut(image, rows) + blocks.from_diagonal(rows == margins.size) for rows in members)
    return jnp.isfinite(
        jnp.stack([jnp.sum(blocks.diagonal(blocks.cholesky(stack))) for stack in stacks])
    ).all()


def largest_in_span(block: Array, image: Array, weights: Array) -> Array:
    """A lower limit on the largest positive eigenvalue, from a block (n, r) and its product (n, r)."""
    weighted = scale_rows(weights, block).conj().T
    squares, axes = factorisations.eigh(matmul(weighted, block))
    # Directions that the block barely contains are rounding noise, which this shift damps.
    noise = 64 * jnp.finfo(squares.dtype).eps * squares[-1]
    basis = axes * divide(1, jnp.sqrt(jnp.abs(squares) + noise))
    projected = matmul(basis.conj().T, matmul(matmul(weighted, image), basis))
    return jnp.maximum(factorisations.eigh(projected)[0][-1], 0)
