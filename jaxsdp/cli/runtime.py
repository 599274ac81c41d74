"""JAX settings for the command. The library changes none unless it is asked to."""

import os

import jax

from jaxsdp.compilation import programs
from jaxsdp.compilation.cache import enable_cache
from jaxsdp.linalg import platforms


def configure(precision: int | None) -> None:
    """Set the precision, and keep compiled code between runs."""
    is_narrow = os.environ.get("JAX_ENABLE_X64", "1").lower() in ("0", "false", "f", "no", "n", "off")
    jax.config.update("jax_enable_x64", precision == 64 if precision else not is_narrow)
    if precision == 32:
        platforms.WITH_FLOAT64 = ()
    # Each thread then runs its own calls, so rounding need not wait for a proof that was abandoned.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    programs.is_one_shot = True
    enable_cache()
    platforms.only_cpu = platforms.is_cpu()


def is_wide() -> bool:
    return jax.config.values["jax_enable_x64"]
