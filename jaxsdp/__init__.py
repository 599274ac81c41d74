"""Semidefinite programs too large to store as a matrix, solved with a bound that you can check."""

from typing import TYPE_CHECKING

from jaxsdp.lazy import loader

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxsdp import graphs, io, microscope, operators, problems, projections, simulate, sparsity, streaming
    from jaxsdp.compilation.cache import enable_cache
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
    "enable_cache",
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
# `cvxpy` is left out of `__all__`, since it needs CVXPY.
__getattr__ = loader(
    __name__,
    {
        "graphs": "graphs",
        "io": "io",
        "microscope": "microscope",
        "operators": "operators",
        "problems": "problems",
        "projections": "projections",
        "simulate": "simulate",
        "sparsity": "sparsity",
        "streaming": "streaming",
        "compilation.cache": "enable_cache",
        "driver.devices": "shard shard_batch",
        "driver.progress": "Progress",
        "driver.solve": "solve",
        "model.losses": "LeastSquares Loss",
        "model.problem": "Problem",
        "model.solution": "Solution",
        "model.status": "Status",
        "model.targets": "Ball Interval",
        "problems._sdp.builder": "sdp",
        "solvers.admm.solver": "ADMM",
        "solvers.conditional_gradient.cgal": "SketchyCGAL",
        "solvers.conditional_gradient.conic_descent": "ConicDescent",
        "solvers.conditional_gradient.frank_wolfe": "FrankWolfe",
        "solvers.interior_point.solver": "InteriorPoint",
        "solvers.low_rank.solver": "LowRank",
        "solvers.mirror_prox.solver": "MirrorProx",
        "cvxpy": "cvxpy",
    },
)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
