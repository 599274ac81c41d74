"""The spectral estimate of a signal from random measurements."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.lanczos import largest_eigenpair
from jaxsdp.phase.setups.base import Planes

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Group, Stack

# It is the top eigenvector of A*(T), for T = (y − 1) / (y + a) and y = b / mean(b). A small a extracts more
# from few measurements (Luo, Alghamdi and Lu), but widens the spectrum, so Lanczos takes longer. With 12
# readings for each unknown the first pair gives an error of 0.3. With 3, the second led to the signal in 16
# trials of 16, and the first in 8.
_AMPLE_OVERSAMPLING = 6
_AMPLE = {"a": 0.75, "steps": 16}
_SCARCE = {"a": 0.2, "steps": 48}
# Beyond this many numbers the Lanczos basis is not stored, and the recurrence runs twice.
_BASIS_ENTRIES = 2**27


def start(stack: "Stack", key: Array) -> Array:
    """The top eigenvector of D^(−1/2) A*(T) D^(−1/2), times D^(−1/2), for the coverage D."""
    setup, recovery = stack.setup, stack.recovery
    settings = _AMPLE if stack.oversampling >= _AMPLE_OVERSAMPLING else _SCARCE
    root = jnp.sqrt(stack.coverage())
    scale = divide(1, root).astype(stack.dtype)

    def product(vector: Array) -> Array:
        planes = setup.to_planes((scale * vector)[:, None])

        def visit(total: Planes, group: "Group") -> tuple[Planes, None]:
            mean = group.of(recovery.statistics.means)
            y = divide(jnp.maximum(group.b, 0), mean)
            weights = jnp.where(group.usable & (mean > 0), (y - 1) / (y + settings["a"]), 0)
            return group.setup.add_gradient(planes, lambda _: (weights, None), total)

        image, _ = stack.scan(visit, Planes(jnp.zeros_like(planes), None))
        return recovery.restricted(scale * setup.from_planes(image.signal)[:, 0])

    first = recovery.restricted(random.uniform(key, root.shape, stack.dtype))
    if recovery.nonnegative:
        first = (1 + first) * root.astype(stack.dtype)  # much nearer to the signal than noise alone
    steps = min(int(settings["steps"]), root.size)
    _, vector = largest_eigenpair(product, first, steps, store_basis=steps * root.size <= _BASIS_ENTRIES)
    return scale * (jnp.abs(vector).astype(stack.dtype) if recovery.nonnegative else vector)
