"""Semidefinite programs too large to store as a matrix, solved with a bound that you can check."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxsdp import graphs, io, microscope, operators, problems, projections, simulate, sparsity, streaming
    from jaxsdp.driver.devices import shard, shard_batch
    from jaxsdp.driver.progress import Progress
    from jaxsdp.driver.solve import solve
    from jaxsdp.model.losses import LeastSquares, Loss
    from jaxsdp.model.problem import Problem
    from jaxsdp.model.solution import Solution
    from jaxsdp.model.status import Status
    from jaxsdp.model.targets import Ball, Interval
    from jaxsdp.problems._sdp.builder import sdp
    from jaxsdp.solvers.admm.solver import ADMM
    from jaxsdp.solvers.conditional_gradient.cgal import SketchyCGAL
    from jaxsdp.solvers.conditional_gradient.conic_descent import ConicDescent
    from jaxsdp.solvers.conditional_gradient.frank_wolfe import FrankWolfe
    from jaxsdp.solvers.interior_point.solver import InteriorPoint
    from jaxsdp.solvers.low_rank.solver import LowRank
    from jaxsdp.solvers.mirror_prox.solver import MirrorProx

__all__ = [
    "ADMM",
    "Ball",
    "ConicDescent",
    "FrankWolfe",
    "InteriorPoint",
    "Interval",
    "LeastSquares",
    "Loss",
    "LowRank",
    "MirrorProx",
    "Problem",
    "Progress",
    "SketchyCGAL",
    "Solution",
    "Status",
    "graphs",
    "io",
    "microscope",
    "operators",
    "problems",
    "projections",
    "sdp",
    "shard",
    "shard_batch",
    "simulate",
    "solve",
    "sparsity",
    "streaming",
]

# Names load on first use, so that the command can answer --help or refuse a file without importing JAX.
_HOMES = {
    "ADMM": "solvers.admm.solver",
    "Ball": "model.targets",
    "ConicDescent": "solvers.conditional_gradient.conic_descent",
    "FrankWolfe": "solvers.conditional_gradient.frank_wolfe",
    "InteriorPoint": "solvers.interior_point.solver",
    "Interval": "model.targets",
    "LeastSquares": "model.losses",
    "Loss": "model.losses",
    "LowRank": "solvers.low_rank.solver",
    "MirrorProx": "solvers.mirror_prox.solver",
    "Problem": "model.problem",
    "Progress": "driver.progress",
    "SketchyCGAL": "solvers.conditional_gradient.cgal",
    "Solution": "model.solution",
    "Status": "model.status",
    "sdp": "problems._sdp.builder",
    "shard": "driver.devices",
    "shard_batch": "driver.devices",
    "solve": "driver.solve",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxsdp.{_HOMES[name]}"), name)
    if name in __all__ or name == "cvxpy":  # which is left out of `__all__`, since it needs CVXPY
        return importlib.import_module(f"jaxsdp.{name}")
    raise AttributeError(f"module 'jaxsdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
