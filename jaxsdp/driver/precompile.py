"""Compiling the three pieces of a solve side by side, and while the first of them runs.

JAX keeps what `lower(...).compile()` returns, so the ordinary calls that follow find their code ready.
Tracing stays in the calling thread, whose JAX settings may be its own. Compiling releases the interpreter's
lock.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp.certificate.request import Request
from jaxsdp.driver import loop
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver

# Hashes of the solvers and shapes that were compiled here. A stale entry only means compiling in turn.
_SEEN: set[int] = set()


@contextlib.contextmanager
def pieces(
    solver: Solver[Any],
    problem: Problem,
    key: Array,
    earlier: Solution | None,
    tol: np.floating,
    request: Request,
) -> Iterator[None]:
    """Inside the block `loop.start` is compiled, and after it `loop.advance` and `loop.check` are too."""
    leaves, structure = jax.tree.flatten((problem, key, earlier))
    signature = hash((solver, structure, *map(jax.typeof, leaves)))
    # The state of a problem that was placed on devices is placed too, and its code would differ.
    is_placed = any(getattr(leaf, "committed", False) for leaf in leaves)
    if signature in _SEEN or is_placed or jax.config.values["jax_disable_jit"]:
        yield
        return
    _SEEN.add(signature)
    with ThreadPoolExecutor(3) as pool:
        start = pool.submit(loop.start.lower(solver, problem, key, earlier).compile)
        state, proof = loop.start.eval_shape(solver, problem, key, earlier)
        state = jax.eval_shape(lambda state: solver.adapt(problem, state, float(tol), None) or state, state)
        pool.submit(loop.advance_from_host().lower(solver, problem, state, np.int32(0), tol).compile)
        pool.submit(loop.certified.lower(solver, problem, state, proof, tol, request).compile)
        start.result()
        yield
