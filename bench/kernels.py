"""The hot kernels of MaxCut, in bytes per second beside a plain copy of as many bytes."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import graphs, process
from bench.report import Report, timed
from jaxsdp.model.graph import random_graph

_GRAPHS = {
    "torus": lambda: graphs.torus(100),
    "random": lambda: random_graph(2000, 20_000, 0),
    "large random": graphs.LARGE["random"],
}
_RANK = 24


def _least(function: Callable[..., Any], *arguments: Any) -> float:
    return min(timed(function, *arguments)[1] for _ in range(4))


def _copy_rate(size: int) -> float:
    """Bytes read and written in a second by NumPy, between two arrays of this size in all."""
    source, target = np.ones((2, size // 2), np.uint8)
    repeats = max(10**9 // size, 1)

    def copy() -> None:
        for _ in range(repeats):
            np.copyto(target, source)

    return size * repeats / _least(copy)


def run_graph(name: str) -> list[tuple[str, float, float, float]]:
    """Each kernel's seconds, its rate and a copy's. Only bytes that it cannot avoid count, and no padding."""
    import jax
    import jax.numpy as jnp

    import jaxsdp
    from jaxsdp.linalg import lanczos
    from jaxsdp.presolve import padding
    from jaxsdp.solvers.low_rank import mixing

    jax.config.update("jax_enable_x64", True)
    graph = _GRAPHS[name]()
    problem, n, entries = padding.padded(jaxsdp.problems.maxcut(graph)), graph.vertices, 2 * graph.edges
    factor, count = jaxsdp.LowRank(rank=_RANK).init(problem, 0).factor, max(10**7 // entries, 8)

    def sweep(problem: Any, factor: Any) -> Any:
        return mixing.advance(problem.cost, 1, factor, jnp.int32(0), jnp.int32(count))

    def prove(problem: Any, start: Any) -> Any:
        y = problem.cost.row_sums
        product = problem.matrices.slack(problem.target, 1, y, y).hermitian(0.0)
        return jax.lax.fori_loop(
            0, count, lambda _, last: lanczos.extend(product, last), lanczos.begin(start)
        )

    # Name: (function, operand, bytes for an entry of C with its gather, passes over the operand)
    kernels = {
        "sweep": (sweep, factor.astype(np.float32), 8 + 4 * _RANK, 2),
        "Lanczos step": (prove, factor[:, 0], 12 + 8, 4),
    }
    rows = []
    for kernel, (function, operand, per_entry, passes) in kernels.items():
        seconds = _least(jax.jit(function), problem, operand) / count
        own = operand[:n].nbytes
        held = entries * (4 + operand.itemsize) + own
        rows.append((kernel, seconds, (entries * per_entry + passes * own) / seconds, _copy_rate(held)))
    return rows


def rates(options: argparse.Namespace, report: Report) -> None:
    report.table("Kernels", "graph", "kernel", "microseconds", "GB/s", "copy GB/s", "share")
    for name in _GRAPHS:
        for kernel, seconds, rate, copy in process.call(run_graph, name)[0]:
            figures = f"{1e6 * seconds:,.0f} {rate / 1e9:.1f} {copy / 1e9:.0f} {rate / copy:.0%}"
            report.row(name, kernel, *figures.split())


PARTS = {"rates": rates}
QUICK = ["rates"]
