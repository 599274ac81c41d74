"""Loops that an accelerator can run ahead on.

On each trip of a loop whose length is not known, a GPU copies the predicate to the host, and waits for it.
So there a trip is a *run*: a fixed number of steps, of which those past the end change nothing. A CPU loses
nothing by testing after every step. The results are the same.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import select

T = TypeVar("T")

# The name of a run's scope in the compiled program.
RUN_SCOPE = "run_of_steps"


def while_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T, *, run: int) -> T:
    """`lax.while_loop`. Each call wastes up to `run` − 1 steps on an accelerator."""
    step = jax.jit(step)  # so that it is traced once

    def in_runs(state: T) -> T:
        return lax.while_loop(goes_on, lambda state: _run(goes_on, step, state, run), state)

    return platforms.either(lambda state: lax.while_loop(goes_on, step, state), in_runs, state)


def short_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T, *, run: int) -> T:
    """For a loop that one run all but finishes, and whose state is of use after any step. It never waits."""
    step = jax.jit(step)
    return platforms.either(
        lambda state: lax.while_loop(goes_on, step, state),
        lambda state: _run(goes_on, step, state, run),
        state,
    )


def repeat(count: Array, step: Callable[[T], T], state: T, *, run: int) -> T:
    """`count` steps."""

    def counted_step(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, step(carry[1])

    first = jnp.zeros_like(count), state
    return while_loop(lambda carry: carry[0] < count, counted_step, first, run=run)[1]


def _run(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T, length: int) -> T:
    def guarded_step(state: T, _: None) -> tuple[T, None]:
        return select(goes_on(state), step(state), state), None

    with jax.named_scope(RUN_SCOPE):
        return lax.scan(guarded_step, state, length=length)[0]
