"""Anderson acceleration, of type II, for a fixed-point iteration w ← F(w) with the residual g(w).

The next point is F − ΔF γ, where ΔF and Δg hold the last few changes of F and g, and γ minimises ‖g − Δg γ‖.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import inner, matmul

# The least squares problem is regularised by this share of ‖g‖², which limits γ where the iteration drifts
# with a constant g; and by this many eps of the changes, or the next share if that is more.
_DRIFT_DAMPING = 1e-6
_ROUNDINGS = 16
_DAMPING = 1e-8


class History(NamedTuple):
    image_changes: Array  # (memory, size): ΔF, written in a cycle
    residual_changes: Array  # Δg
    gram: Array  # Δg Δg*
    image: Array  # the last F
    residual: Array  # the last g
    points: Array  # how many have been recorded since the history was last cleared

    @classmethod
    def empty(cls, like: Array, memory: int) -> "History":
        changes = jnp.zeros((memory, like.size), like.dtype)
        return cls(
            image_changes=changes,
            residual_changes=changes,
            gram=jnp.zeros((memory, memory), like.real.dtype),
            image=jnp.zeros_like(like),
            residual=jnp.zeros_like(like),
            points=jnp.int32(0),
        )

    @property
    def has_extrapolated(self) -> Array:
        """Whether the last point that `extrapolate` returned was more than the plain image."""
        return self.points > 1

    def cleared_if(self, condition: Array) -> "History":
        return self._replace(points=jnp.where(condition, 0, self.points))


def extrapolate(history: History, image: Array, residual: Array) -> tuple[Array, History]:
    """The next point, and the history with this F and g in it."""
    memory = len(history.gram)
    slot = jnp.maximum(history.points - 1, 0) % memory
    change = residual - history.residual
    image_changes = history.image_changes.at[slot].set(image - history.image)
    residual_changes = history.residual_changes.at[slot].set(change)
    overlaps, slopes = (matmul(residual_changes, each.conj()).real for each in (change, residual))
    gram = history.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)

    is_used = jnp.arange(memory) < history.points
    system = jnp.where(is_used & is_used[:, None], gram, 0)
    real = jnp.finfo(gram.dtype)
    damping = max(_DAMPING, _ROUNDINGS * real.eps) * jnp.trace(system)
    damping += _DRIFT_DAMPING * inner(residual, residual) + real.tiny
    factor = factorisations.cholesky(system + damping * jnp.eye(memory, dtype=gram.dtype))
    weights = factorisations.solve_cholesky(factor, jnp.where(is_used, slopes, 0)[:, None])[:, 0]
    point = image - matmul(jnp.nan_to_num(weights).astype(image.dtype), image_changes)
    return point, History(
        image_changes=image_changes,
        residual_changes=residual_changes,
        gram=gram,
        image=image,
        residual=residual,
        points=history.points + 1,
    )
