"""Kernels in two forms. A CPU wants loops over pieces that fit its cache; a GPU, one large kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")

# The platforms that get the forms for a CPU. Tests empty it, to run the others here.
LOOPING: tuple[str, ...] = ("cpu",)


def either(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: Any) -> T:
    """The result of the form that suits the platform, which is known only when the code is lowered."""
    if not LOOPING:
        return elsewhere(*arguments)
    return lax.platform_dependent(*arguments, default=elsewhere, **dict.fromkeys(LOOPING, on_cpu))


def is_cpu() -> bool:
    """For layouts, which are chosen on the host."""
    return jax.default_backend() in LOOPING
