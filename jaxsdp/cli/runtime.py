"""JAX settings for the command. The library changes none unless it is asked to."""

import os

import jax

from jaxsdp.compilation import programs
from jaxsdp.compilation.cache import enable_cache
from jaxsdp.linalg import platforms


def configure(precision: int | None) -> None:
    """Set the precision, and keep compiled code between runs."""
    # Each thread then runs its own calls, so rounding need not wait for a proof that was abandoned.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    is_narrow = os.environ.get("JAX_ENABLE_X64", "1").lower() in ("0", "false", "f", "no", "n", "off")
    if precision == 64 and not platforms.has_float64():
        raise ValueError("this device has no float64; leave --precision out, or set JAX_PLATFORMS=cpu")
    is_wide = precision == 64 if precision else platforms.has_float64() and not is_narrow
    jax.config.update("jax_enable_x64", is_wide)
    if precision == 32:
        platforms.WITH_FLOAT64 = ()
    programs.is_one_shot = True
    enable_cache()
    platforms.only_cpu = platforms.is_cpu()


def is_wide() -> bool:
    return jax.config.values["jax_enable_x64"]
