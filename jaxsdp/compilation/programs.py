"""Jitted functions that the host calls, which on a CPU can be compiled without optimisation and kept on disk.

JAX's cache finds machine code by its lowered text, so a warm run still traces and lowers, which takes longer
than a small solve. A `Program` keeps that text too, from `jax.export`, and finds it by the types of its
arguments. Under tracing it is plain `jax.jit`.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsdp.compilation import cache, exported, signature
from jaxsdp.compilation.exported import Exported
from jaxsdp.linalg import platforms

# XLA's options for unoptimised compilation, which takes a half to a sixth of the time. Not every version has
# each.
_UNOPTIMISED_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}
# A function that makes a few passes over its arguments is compiled without optimisation if they hold so few
# numbers.
_SMALL_SIZE = 2**21
# Above this many numbers the work outweighs the tracing, and exported code would cost a copy of its results.
_MOST_EXPORTED_SIZE = 2**22
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

# Whether the process solves one problem and ends, so that optimised code would never pay for itself.
is_one_shot = False


class _Bound(NamedTuple):
    """A jitted function and its arguments."""

    jitted: Any
    arguments: Any
    exported: Exported | None = None


class Program:
    """A function of positional arguments, which closes over no data."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...], is_small: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static = static
        self._is_small = is_small
        self._jitted = functools.cache(lambda unoptimised: _jit(function, unoptimised, static_argnums=static))
        self._exported: dict[Any, tuple[Any, Exported] | None] = {}

    def __call__(self, *arguments: Any, unoptimised: bool | None = None) -> Any:
        """By default a small program is compiled without optimisation in a process that `is_one_shot`."""
        bound = self._bind(arguments, unoptimised)
        results = bound.jitted(*bound.arguments)
        return results if bound.exported is None else bound.exported.results(results)

    def eval_shape(self, *arguments: Any, unoptimised: bool | None = None) -> Any:
        bound = self._bind(arguments, unoptimised)
        shapes = bound.jitted.eval_shape(*bound.arguments)
        return shapes if bound.exported is None else bound.exported.assemble.eval_shape(*shapes)

    def lower(self, *arguments: Any, unoptimised: bool | None = None) -> Any:
        """JAX keeps what is compiled from this, so a later call finds its code ready."""
        bound = self._bind(arguments, unoptimised)
        return bound.jitted.lower(*bound.arguments)

    def _bind(self, arguments: tuple[Any, ...], unoptimised: bool | None) -> _Bound:
        plain = _Bound(self._jitted(False), arguments)
        if cache.current is None and not unoptimised and not is_one_shot:
            return plain
        # Static arguments are replaced by None, which has no leaves.
        statics = {index: arguments[index] for index in self._static}
        leaves, structure = jax.tree.flatten(
            [None if k in statics else each for k, each in enumerate(arguments)]
        )
        if not _is_ordinary(leaves):
            return plain
        size = size_of(leaves)
        if unoptimised is None:
            unoptimised = is_one_shot and self._is_small and size <= _SMALL_SIZE
        if cache.current is not None and size <= _MOST_EXPORTED_SIZE:
            types = tuple((each.shape, str(each.dtype), each.weak_type) for each in map(jax.typeof, leaves))
            parts = tuple(statics.items()), structure, types, signature.settings()
            if (parts, unoptimised) not in self._exported:
                self._exported[parts, unoptimised] = self._export(cache.current, parts, unoptimised, leaves)
            if (found := self._exported[parts, unoptimised]) is not None:
                return _Bound(found[0], leaves, found[1])
        return _Bound(self._jitted(unoptimised), arguments)

    def _export(
        self, store: cache.Cache, parts: tuple[Any, ...], unoptimised: bool, leaves: list[Any]
    ) -> tuple[Any, Exported] | None:
        """None for a program that holds code of the user's, or that JAX cannot export."""
        function = self._function
        name = signature.name_for((function.__module__, function.__qualname__, *parts))
        if name is None:
            return None
        statics, structure = dict(parts[0]), parts[1]

        def of_leaves(*leaves: Any) -> Any:
            return function(*(statics.get(k, each) for k, each in enumerate(structure.unflatten(leaves))))

        of_leaves.__name__ = function.__name__
        try:
            stored = exported.through(store, name, of_leaves, leaves)
        except (ValueError, NotImplementedError, ImportError):
            return None  # if the function itself is at fault, the plain call raises the same
        return _jit(stored.call, unoptimised), stored


def program(*static: int, is_small: bool = True) -> Callable[[Callable[..., Any]], Program]:
    """A decorator, given the places of the static arguments. A function that iterates is not small."""
    return lambda function: Program(function, static, is_small)


def size_of(tree: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Inside `jit` the arguments may all be constants, and only a result shows that tracing is going on."""
    return isinstance(_probe(), jax.core.Tracer)


@jax.jit
def _probe() -> int:
    return 0


def _is_ordinary(leaves: list[Any]) -> bool:
    """Whether this is a call from the host, for the default CPU, of arrays that nobody has placed."""
    is_special = (isinstance(leaf, jax.core.Tracer) or platforms.is_placed(leaf) for leaf in leaves)
    if any(is_special) or not platforms.is_cpu() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return not (any(getattr(jax.config, name) for name in _DEBUGGING) or is_tracing())


def _jit(function: Callable[..., Any], unoptimised: bool, **keywords: Any) -> Any:
    return jax.jit(function, compiler_options=_unoptimised_options() if unoptimised else None, **keywords)


@functools.cache
def _unoptimised_options() -> dict[str, Any]:
    """Those that this version of XLA knows, and that the user has not set."""
    options = {}
    for name, value in _UNOPTIMISED_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if name not in os.environ.get("XLA_FLAGS", ""):
                _probe.lower().compile({name: value})
                options[name] = value
    return options
