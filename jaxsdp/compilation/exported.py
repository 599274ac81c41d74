"""A function's lowered text, kept in the cache, so that a warm run neither traces nor lowers it."""

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.compilation.cache import Cache
from jaxsdp.linalg.random import is_key


class Exported(NamedTuple):
    call: Callable[..., list[Any]]  # from the arguments' leaves to the results', with keys as their data
    assemble: Any  # jitted, from those to the results

    def results(self, leaves: list[Any]) -> Any:
        """JAX commits the results of exported code to their device. Those of NumPy arrays are free again."""
        return self.assemble(*map(np.asarray, leaves))


def through(cache: Cache, name: str, function: Callable[..., Any], leaves: list[Any]) -> Exported:
    """The function of these leaves, from the entry with this name, which is made if it is missing."""
    entry = cache.read(name)
    if entry is None:
        entry = _entry(function, leaves)
        cache.write(name, entry)
    # A first run goes by the stored form too, so that JAX's cache sees the same text in every run.
    serialised, structure, generators = pickle.loads(entry)
    exported = jax.export.deserialize(serialised)

    def call(*leaves: Any) -> list[Any]:
        return exported.call(*leaves)

    @jax.jit
    def assemble(*leaves: Any) -> Any:
        pairs = zip(leaves, generators, strict=True)
        return structure.unflatten(jax.random.wrap_key_data(x, impl=impl) if impl else x for x, impl in pairs)

    call.__name__ = function.__name__
    return Exported(call, assemble)


def _entry(function: Callable[..., Any], leaves: list[Any]) -> bytes:
    layout: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(jax.jit(function)(*leaves))
        layout[:] = structure, [str(jax.random.key_impl(x)) if is_key(x) else None for x in results]
        return [jax.random.key_data(x) if is_key(x) else x for x in results]

    # By default it would be for the default backend, whatever the default device is.
    serialised = jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves).serialize()
    return pickle.dumps((serialised, *layout))
