"""Semidefinite programs too large to store as a matrix, solved with a bound that you can check."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxsdp import io, problems
    from jaxsdp.driver.progress import Progress
    from jaxsdp.driver.solve import solve
    from jaxsdp.model.problem import Problem
    from jaxsdp.model.solution import Solution
    from jaxsdp.model.status import Status
    from jaxsdp.solvers.low_rank import LowRank

__all__ = ["LowRank", "Problem", "Progress", "Solution", "Status", "io", "problems", "solve"]

# Names load on first use, so that the command can answer --help or refuse a file without importing JAX.
_HOMES = {
    "LowRank": "solvers.low_rank",
    "Problem": "model.problem",
    "Progress": "driver.progress",
    "Solution": "model.solution",
    "Status": "model.status",
    "solve": "driver.solve",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxsdp.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jaxsdp.{name}")
    raise AttributeError(f"module 'jaxsdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
