"""A choice between a CPU's form and an accelerator's, of which the second is traced only if it is lowered.

`lax.platform_dependent` traces both. Batching a whole solve takes seconds, which a CPU need not spend.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsdp.linalg.promotion import standard_promotion

T = TypeVar("T")
Form = Callable[..., list[Array]]

_either = Primitive("cpu_or_accelerator")
_either.multiple_results = True


def either(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: Any) -> T:
    """The forms must close over no traced value, and have no derivative."""
    leaves, structure = jax.tree.flatten(arguments)
    on_cpu = jax.jit(on_cpu)

    def flat(form: Callable[..., T]) -> Form:
        return standard_promotion()(
            lambda *leaves: jax.tree.leaves(form(*jax.tree.unflatten(structure, leaves)))
        )

    outputs = jax.tree.structure(jax.eval_shape(on_cpu, *arguments))
    return jax.tree.unflatten(outputs, _bind(flat(on_cpu), flat(elsewhere), leaves))


def _bind(on_cpu: Form, elsewhere: Form, leaves: Sequence[Any]) -> list[Array]:
    types = tuple(jax.make_jaxpr(on_cpu)(*leaves).out_avals)
    return _either.bind(*leaves, on_cpu=on_cpu, elsewhere=elsewhere, types=types)


def _batched(leaves: Sequence[Any], axes: Any, on_cpu: Form, elsewhere: Form, types: Any) -> Any:
    return _bind(jax.vmap(on_cpu, tuple(axes)), jax.vmap(elsewhere, tuple(axes)), leaves), [0] * len(types)


def _lowering(name: str) -> Any:
    return mlir.lower_fun(lambda *leaves, **forms: forms[name](*leaves), multiple_results=True)


_either.def_impl(lambda *leaves, **forms: jax.jit(lambda *each: _either.bind(*each, **forms))(*leaves))
_either.def_abstract_eval(lambda *_, types, **forms: types)
batching.primitive_batchers[_either] = _batched
mlir.register_lowering(_either, _lowering("elsewhere"))
mlir.register_lowering(_either, _lowering("on_cpu"), platform="cpu")
