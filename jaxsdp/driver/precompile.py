"""How hard XLA is to work on the three pieces of a solve, and compiling them side by side.

Tracing stays in the calling thread, whose JAX settings may be its own. Compiling releases the interpreter's
lock.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsdp.certificate.request import Request
from jaxsdp.compilation import programs
from jaxsdp.driver import loop
from jaxsdp.linalg import memory, platforms
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import padding
from jaxsdp.solvers.base import Solver

# The start and the checks have many kernels that do little. A process that solves one problem compiles them
# without optimisation, until the steps times the numbers in the problem reach this.
_UNOPTIMISED_WORK = 2e8
# A solve counts for at least this many steps.
_USUAL_STEPS = 100

# Hashes of the solvers and shapes that were compiled here. A stale entry only means compiling in turn.
_SEEN: set[int] = set()


class Unoptimised(NamedTuple):
    """Which pieces are not worth optimising.

    Optimised code rounds differently. So the choice goes by sizes and not by the clock, and a solve repeats.
    """

    steps: bool
    checks: bool

    @classmethod
    def of(cls, solver: Solver[Any], problem: Problem, steps: int = 0) -> "Unoptimised":
        size = programs.size_of(problem)
        is_tiny = size <= solver.traits.unoptimised_size
        is_short = programs.is_one_shot and size * max(steps, _USUAL_STEPS) <= _UNOPTIMISED_WORK
        return cls(steps=is_tiny, checks=is_tiny or is_short or padding.is_least(problem))


@contextlib.contextmanager
def pieces(
    solver: Solver[Any],
    problem: Problem,
    key: Array,
    earlier: Solution | None,
    tol: np.floating,
    request: Request,
    unoptimised: Unoptimised,
) -> Iterator[None]:
    """Inside the block `loop.start` is compiled, and after it `loop.advance` and `loop.check` are too."""
    leaves, structure = jax.tree.flatten((problem, key, earlier))
    signature = hash((solver, structure, unoptimised, *map(jax.typeof, leaves)))
    # The state of a problem that was placed on devices is placed too, and its code would differ.
    is_placed = any(map(platforms.is_placed, leaves))
    if signature in _SEEN or is_placed or jax.config.values["jax_disable_jit"]:
        yield
        return
    _SEEN.add(signature)
    arguments = solver, problem, key, earlier
    with ThreadPoolExecutor(3) as pool:
        start = pool.submit(loop.start.lower(*arguments, unoptimised=unoptimised.checks).compile)
        state, proof = loop.start.eval_shape(*arguments, unoptimised=unoptimised.checks)
        state = jax.eval_shape(lambda state: solver.adapt(problem, state, float(tol), None) or state, state)
        stepping = solver, problem, state, np.int32(0), tol
        if not loop.is_in_place(problem):
            pool.submit(loop.advance.lower(*stepping, unoptimised=unoptimised.steps).compile)
        else:
            pool.submit(loop.advance_in_place.lower(*stepping).compile)
        pool.submit(
            loop.certified.lower(
                solver, False, problem, state, proof, tol, request, unoptimised=unoptimised.checks
            ).compile
        )
        start.result()
        if problem.n >= memory.MANY_ROWS:
            pool.shutdown()  # the compiler's memory would come on top of the first state's
            memory.release(problem.n)
        yield
