"""JAX's standard promotion rules, for the duration of a call into the library.

Users may forbid implicit promotion in their own code. The library scales complex arrays by real ones and
broadcasts vectors along rows throughout, so each public function restores the standard rules while it runs.
So does each rule that JAX calls later, such as a derivative.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """A context manager, and a decorator."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
