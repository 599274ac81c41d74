"""A name for a program that holds from one process to the next, made from all that its tracing depends on."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

from jaxsdp.linalg import memory, platforms

_PACKAGE = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, str)


class _ForeignError(Exception):
    """The value holds code that is not jaxsdp's, and which may change from run to run."""


def settings() -> str:
    """JAX's settings in this thread that can change compiled code, and what the kernels are chosen by."""
    values = jax.config.values.items()
    kept = [value for name, value in values if "_cache" not in name and "_log" not in name]
    kernels = platforms.LOOPING, platforms.FEW_CORES, platforms.WITH_FLOAT64, platforms.WITH_ROUGH_EIGH
    return repr((kept, kernels, platforms.only_cpu, memory.available()))


def name_for(parts: tuple[Any, ...]) -> str | None:
    """None if one of the parts holds a function or a class of the user's."""
    try:
        text = _described(parts)
    except _ForeignError:
        return None
    return hashlib.sha256((_surroundings() + text).encode()).hexdigest()[:40]


def _described(value: Any) -> str:
    if type(value) in _PLAIN or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, type):
        if value.__module__.partition(".")[0] not in ("jaxsdp", "builtins"):
            raise _ForeignError
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, tuple | list):
        return f"{_described(type(value))}({','.join(map(_described, value))})"
    if dataclasses.is_dataclass(value):
        return _described((type(value), [getattr(value, each.name) for each in dataclasses.fields(value)]))
    raise _ForeignError


@functools.cache
def _surroundings() -> str:
    """The source and the libraries."""
    digest = hashlib.sha256()
    for folder, _, names in sorted(os.walk(_PACKAGE)):
        for name in sorted(name for name in names if name.endswith(".py")):
            digest.update(Path(folder, name).read_bytes())
    versions = (
        sys.version,
        jax.__version__,
        importlib.metadata.version("jaxlib"),
        np.__version__,
        scipy.__version__,
    )
    return repr((digest.hexdigest(), versions, jax.device_count()))
