"""A shorter Lanczos proof of M ⪯ t, given a block V that nearly spans M's top eigenvectors.

Let W = (t − M) V and V* W = L L*, and put B = W L⁻*. Then t − M − B B* is the Schur complement of V's block
in t − M. It has V in its null space, and is semidefinite exactly if t − M is. So Lanczos runs on
A = M + B B* from a start that is orthogonal to V, and never has to resolve the eigenvalues near t.

The bound rests on none of those equations being exact. A ⪰ M for any B. Let E = (A − t) V as computed, and
let x be a unit eigenvector of A whose eigenvalue exceeds t + 2 ‖V‖ ‖E‖. Then ‖V‖ ‖V* x‖ ≤ 1/2, so
(I − V V*) x is at least half as long as x, and the start has at least half of its usual component along x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import eigenvalue_bounds, gram, random
from jaxsdp.linalg.arrays import divide, inner, matmul
from jaxsdp.linalg.blocks import dagger
from jaxsdp.linalg.eigenvalue_bounds import LanczosBudget
from jaxsdp.linalg.lanczos import Product

# t is this share below the aim, which leaves room for ‖E‖ and for the rounding in products with B.
_MARGIN = 2.0**-5
# Noise of this relative size gives the block full rank.
_NOISE = 1e-7


class Outcome(NamedTuple):
    is_proved: Array
    was_run: Array  # not if a Ritz value is above t, or if rounding takes up the margin


def try_aim(
    product: Product,
    block: Array,
    start: Array,
    *,
    aim: Array,
    norm: Array,
    risk: Array | float,
    steps: Array,
) -> Outcome:
    """Try to prove in at most `steps` steps that no eigenvalue exceeds `aim`. See `bracket_largest`.

    It needs float64: a rounding error along V grows as fast as the polynomial that gives the proof.
    """
    level = (1 - _MARGIN) * aim
    noise = random.probe(block.size, block.dtype).reshape(block.shape)
    basis = gram.orthonormal(block * divide(1, jnp.max(jnp.abs(block))) + _NOISE * noise)
    image = level * basis - product(basis)
    lift = matmul(gram.inverse_root(matmul(dagger(basis), image)), dagger(image))  # B*

    def lifted(vector: Array) -> Array:
        return product(vector) + matmul(matmul(lift, vector).conj(), lift).conj()

    # Frobenius norms stand in for ‖V‖ and ‖E‖.
    residual = matmul(dagger(lift), matmul(lift, basis)) - image
    rounding = jnp.finfo(aim.dtype).eps * sum(block.shape) * (norm + inner(lift, lift))
    drift = 2 * jnp.sqrt(inner(basis, basis)) * (jnp.sqrt(inner(residual, residual)) + rounding)
    is_sound = drift < _MARGIN * aim / 2

    outside = start - matmul(basis, matmul(dagger(basis), start))
    limit = (1 - _MARGIN / 2) * aim
    budget = LanczosBudget(
        min_steps=jnp.int32(0), max_steps=jnp.where(is_sound, steps, 0), patient=jnp.bool_(True)
    )
    bracket = eigenvalue_bounds.bracket_largest(
        lifted, outside, aim=limit, norm=norm, risk=risk / 2, budget=budget, only_aim=True
    )
    return Outcome(is_proved=jnp.isfinite(bracket.upper), was_run=is_sound)
