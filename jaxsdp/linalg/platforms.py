"""Kernels in two variants, of which one is picked when the code is lowered.

A CPU is fastest with loops over pieces that fit its cache, and an accelerator with one large kernel. So each
kernel that loops for the sake of the cache has a twin that does everything at once.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsdp.linalg import lazy_forms
from jaxsdp.linalg.promotion import standard_promotion

T = TypeVar("T")

# The platforms that get the variants for a CPU. Tests empty it, to run the others here.
LOOPING: tuple[str, ...] = ("cpu",)
# The platforms on which a solver may work in float64 on float32 data. `--precision 32` empties it.
WITH_FLOAT64: tuple[str, ...] = ("cpu", "cuda")
# The platforms whose `eigh` is Jacobi's method, which stops at 1e-6 of the Frobenius norm in any type.
WITH_ROUGH_EIGH: tuple[str, ...] = ("tpu",)
# Whether a process runs on a CPU and lowers for nothing else, so that the other variants need not be traced.
only_cpu = False
# A machine with up to this many cores avoids JAX's batched factorisations: see `factorisations`.
_MAX_FEW_CORES = 8
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
FEW_CORES = _CORES <= _MAX_FEW_CORES


def either(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: Any) -> T:
    """The result of the variant that suits the platform, which is known only when the code is lowered."""
    if not LOOPING:
        return elsewhere(*arguments)
    if only_cpu:
        return on_cpu(*arguments)
    return lax.platform_dependent(*arguments, default=elsewhere, **dict.fromkeys(LOOPING, on_cpu))


def by_eigh(accurate: Callable[..., T], rough: Callable[..., T], *arguments: Any) -> T:
    """Like `either`, by the accuracy of the platform's `eigh`."""
    if only_cpu and "cpu" not in WITH_ROUGH_EIGH:
        return accurate(*arguments)
    return lax.platform_dependent(*arguments, default=accurate, **dict.fromkeys(WITH_ROUGH_EIGH, rough))


def is_cpu() -> bool:
    """Whether new arrays go to a CPU. It is for layouts, which are chosen on the host."""
    return default_device().platform in LOOPING


def has_float64() -> bool:
    """Whether new arrays go to one of the platforms `WITH_FLOAT64`."""
    platform = default_device().platform
    return {"gpu": "cuda"}.get(platform, platform) in WITH_FLOAT64


@contextlib.contextmanager
def where_float64_is() -> Iterator[None]:
    """For work that needs float64: the default device if it has that type, and else the host's CPU."""
    with contextlib.nullcontext() if has_float64() else on_host():
        yield


def on_host() -> contextlib.AbstractContextManager[Any]:
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def default_device() -> Any:
    """Where new arrays go."""
    device = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def is_placed(leaf: Any) -> bool:
    """Whoever has placed an array on a device has a reason."""
    return getattr(leaf, "committed", False)


def in_loops(function: Callable[[Any], T], members: Any, loops: int) -> T:
    """`lax.map`, in this many loops, which XLA runs side by side."""
    count = len(jax.tree.leaves(members)[0])
    cuts = sorted({count * index // loops for index in range(loops + 1)})
    parts = [
        lax.map(function, jax.tree.map(lambda leaf, span=span: leaf[slice(*span)], members))
        for span in itertools.pairwise(cuts)
    ]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def for_batches(function: Callable[..., T], *, in_turn: bool) -> Callable[..., T]:
    """A function with loops, made fit for `vmap`.

    With `in_turn`, a small CPU takes one member of a batch at a time. Its data then stay in the cache, and it
    waits for no slower member.
    """
    if in_turn and LOOPING and FEW_CORES and jax.device_count() == 1:
        function = _one_by_one(function)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # JAX cannot batch a loop along an explicit axis.
        function = jax.sharding.auto_axes(function, out_sharding=jax.sharding.PartitionSpec())
    return function


def _one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """The function, which under `vmap` takes the members in turn."""
    looping = jax.custom_batching.custom_vmap(function)

    @looping.def_vmap
    @standard_promotion()
    def _(size: int, batched: Any, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def member(call: Callable[..., T], own: Sequence[Any], shared: Sequence[Any]) -> T:
            sources = iter(shared), iter(own)
            return call(*jax.tree.unflatten(structure, [next(sources[flag]) for flag in flags]))

        def in_turn(own: list[Any], shared: list[Any]) -> T:
            return lax.map(lambda own: member(looping, own, shared), own)

        def at_once(own: list[Any], shared: list[Any]) -> T:
            return jax.vmap(lambda own: member(function, own, shared))(own)

        own = list(itertools.compress(leaves, flags))
        shared = [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]
        result = lazy_forms.either(in_turn, at_once, own, shared)
        return result, jax.tree.map(lambda _: True, result)

    return looping
