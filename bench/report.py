"""Tables that print a row at a time, and verdicts on targets."""

import importlib.metadata
import importlib.util
import os
import platform
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bench.process import measure


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = measure([sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"], 120).output
    names = filter(
        importlib.util.find_spec, ("jax", "numpy", "scipy", "scs", "cvxpylayers", "diffcp", "moreau")
    )
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    processor = model[1] if model else platform.machine()
    hardware = f"{processor}, {os.cpu_count()} cores, JAX on {device.strip()}"
    return f"{hardware}; Python {platform.python_version()}, {versions}"


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """The result, once JAX has finished it, and the seconds."""
    import jax

    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return result, time.perf_counter() - began


class Report:
    """Prints Markdown, and counts the targets that were missed."""

    def __init__(self) -> None:
        self.missed = 0

    def table(self, title: str, *columns: str, is_detail: bool = False) -> None:
        """The manual leaves out a table of details, which a summary follows."""
        print(f"\n{'###' if is_detail else '##'} {title}\n")
        self.row(*columns)
        self.row(*["-" * 10] * len(columns))

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(f"{cell!s:<10}" for cell in cells) + " |", flush=True)

    def target(self, met: bool | np.bool, text: str) -> None:
        self.missed += not met
        print(f"\n{'met' if met else 'MISSED'}: {text}", flush=True)
