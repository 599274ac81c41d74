"""A choice between two forms of a function by platform, of which the second is traced only if it is lowered.

`lax.platform_dependent` traces both. Tracing or batching a whole solve takes seconds, which a CPU need not
spend. The first form may also need x64 inside a program that has it off. JAX traces Python again when it
batches or lowers code, so the setting is made again at both times.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsdp.linalg.promotion import standard_promotion

T = TypeVar("T")
Form = Callable[..., list[Array]]

_either = Primitive("by_platform")
_either.multiple_results = True


def either(
    first: Callable[..., T],
    elsewhere: Callable[..., T],
    *arguments: Any,
    platforms: tuple[str, ...] = ("cpu",),
    x64: bool = False,
) -> T:
    """`first` is for these `platforms`. The forms must close over no traced value, and have no derivative."""
    leaves, structure = jax.tree.flatten(arguments)
    outputs = []

    def flat(form: Callable[..., T], x64: bool) -> Form:
        @jax.jit
        def of_leaves(*leaves: Any) -> list[Array]:
            results, layout = jax.tree.flatten(form(*jax.tree.unflatten(structure, leaves)))
            outputs.append(layout)
            return results

        return _settings(x64)(of_leaves)

    results = _bind(leaves, flat(first, x64), flat(elsewhere, False), platforms, x64)
    return jax.tree.unflatten(outputs[0], results)


@contextlib.contextmanager
def _settings(x64: bool) -> Iterator[None]:
    with standard_promotion(), jax.enable_x64(True) if x64 else contextlib.nullcontext():
        yield


def _bind(
    leaves: Sequence[Any], first: Form, elsewhere: Form, platforms: tuple[str, ...], x64: bool
) -> list[Array]:
    types = tuple(jax.make_jaxpr(first)(*leaves).out_avals)
    return _either.bind(*leaves, first=first, elsewhere=elsewhere, platforms=platforms, x64=x64, types=types)


def _batched(
    leaves: Sequence[Any], axes: Any, first: Form, elsewhere: Form, types: Any, **choice: Any
) -> Any:
    first, elsewhere = (jax.vmap(form, tuple(axes)) for form in (first, elsewhere))
    return _bind(leaves, first, elsewhere, **choice), [0] * len(types)


def _lower(platform: str | None, context: Any, *leaves: Any, **parameters: Any) -> Any:
    is_first = platform in parameters["platforms"]
    form = parameters["first" if is_first else "elsewhere"]
    with _settings(is_first and parameters["x64"]):
        return mlir.lower_fun(form, multiple_results=True)(context, *leaves)


_either.def_impl(lambda *leaves, **forms: jax.jit(lambda *each: _either.bind(*each, **forms))(*leaves))
_either.def_abstract_eval(lambda *_, types, **forms: types)
batching.primitive_batchers[_either] = _batched
mlir.register_lowering(_either, functools.partial(_lower, None))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_either, functools.partial(_lower, _platform), platform=_platform)
