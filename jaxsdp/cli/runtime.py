"""JAX settings for the command. The library itself never changes any."""

import os
from pathlib import Path

import jax


def configure(precision: int | None) -> None:
    """Set the precision, and keep compiled code between runs."""
    is_narrow = os.environ.get("JAX_ENABLE_X64", "1").lower() in ("0", "false", "f", "no", "n", "off")
    jax.config.update("jax_enable_x64", precision == 64 if precision else not is_narrow)
    # Each thread then runs its own calls, so rounding need not wait for a proof that was abandoned.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = _cache_folder()
        if folder is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder() -> Path | None:
    """The user's own cache, or None where there is no place for one."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsdp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # the cache holds code: keep others out
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def is_wide() -> bool:
    return jax.config.values["jax_enable_x64"]
