"""Batches of dense graphs under jit and vmap, beside their bare arithmetic and the mixing method."""

import argparse
import math
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import jaxsdp
from bench import process
from bench.peers import PEERS
from bench.report import Report, timed
from jaxsdp.model.graph import from_edges, random_graph

# The number of graphs for each number of vertices.
_SIZES = {20: 256, 50: 256, 100: 256, 300: 32, 800: 8}
# The bare work for one graph: this many products at this rank, and a Cholesky factorisation.
_BARE_PRODUCTS = 100
_BARE_RANK = 8
_TARGET_SIZE = 100
_TIMES_BARE = 2.5
# In units of importing JAX.
_COMPILE_UNITS = 2
_LOOP_UNITS = 4
_MINIBATCHES = 30


def _graphs(n: int, bits: int) -> np.ndarray:
    upper = np.triu(np.random.default_rng(0).random((_SIZES[n], n, n)) < 0.5, 1)
    return (upper + upper.mT).astype(f"float{bits}")


def run_batch(n: int, bits: int) -> dict[str, Any]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", bits == 64)
    graphs = jax.device_put(_graphs(n, bits))
    solve, maxcut = jaxsdp.solve, jaxsdp.problems.maxcut
    began = time.perf_counter()
    compiled = jax.jit(jax.vmap(lambda graph: solve(maxcut(graph)).solved)).lower(graphs).compile()
    compiling = time.perf_counter() - began

    @jax.jit
    def bare(graphs: Any) -> Any:
        start = jnp.ones((*graphs.shape[:2], _BARE_RANK), graphs.dtype)
        products = jax.lax.fori_loop(0, _BARE_PRODUCTS, lambda _, block: graphs @ block * (2 / n), start)
        return products, jnp.linalg.cholesky(graphs + n * jnp.eye(n, dtype=graphs.dtype))

    bare(graphs)
    runs = [(timed(compiled, graphs)[1], timed(bare, graphs)[1]) for _ in range(5)]
    ours, least = (statistics.median(column) / len(graphs) for column in zip(*runs, strict=True))
    return {"solved": bool(compiled(graphs).all()), "compiling": compiling, "seconds": ours, "bare": least}


def _mixing_seconds(n: int, timeout: float) -> float:
    """Its whole process, on the first graph."""
    peer = next(peer for peer in PEERS if peer.name == "mixing")
    if (program := peer.find()) is None:
        return math.nan
    upper = scipy.sparse.triu(_graphs(n, 64)[0])
    with tempfile.TemporaryDirectory() as folder:
        words = peer.arguments(from_edges(n, upper.row, upper.col, upper.data), 1e-4, Path(folder))
        return process.checked(process.median([program, *words], timeout)).seconds


def sizes(options: argparse.Namespace, report: Report) -> None:
    columns = ("vertices", "bits", "compile s", "ms a graph", "bare ms", "mixing ms")
    report.table("Graphs with half of all edges, proved to 1e-4", *columns)
    targets = []
    for n in _SIZES:
        theirs = _mixing_seconds(n, options.timeout)
        for bits in (32, 64):
            ours = process.call(run_batch, n, bits)[0]
            times = (f"{1e3 * seconds:.2f}" for seconds in (ours["seconds"], ours["bare"], theirs))
            report.row(n, bits, f"{ours['compiling']:.1f}", *times)
            name = f"{n} vertices in {bits} bits"
            targets.append(
                (ours["solved"] and ours["seconds"] < theirs, f"{name}: solved, faster than mixing")
            )
            if n == _TARGET_SIZE:
                ratio = ours["seconds"] / ours["bare"]
                targets.append(
                    (ratio <= _TIMES_BARE, f"{name}: {ratio:.1f} times the bare work, wanted {_TIMES_BARE}")
                )
                units = ours["compiling"] / process.unit_seconds()
                targets.append(
                    (
                        units <= _COMPILE_UNITS,
                        f"{name}: compiled in {units:.1f} units, wanted {_COMPILE_UNITS}",
                    )
                )
    for target in targets:
        report.target(*target)


def run_loop() -> float:
    """The seconds for solving and rounding graphs of four small sizes in turn."""
    solve, problems = jaxsdp.solve, jaxsdp.problems
    began = time.perf_counter()
    for n in (10, 12, 14, 16):
        problem = problems.maxcut(random_graph(n, 3 * n // 2, seed=n))
        problems.round_cut(problem, solve(problem)).value.block_until_ready()
    return time.perf_counter() - began


def run_minibatches(most: int) -> dict[str, float]:
    import jax

    rng = np.random.default_rng(0)
    traces: list[None] = []

    @jax.jit
    def solve(batch: Any) -> Any:
        traces.append(None)
        return jax.vmap(jaxsdp.solve)(batch).solved

    runs = []
    for _ in range(_MINIBATCHES):
        graphs = [random_graph(n, rng.integers(n, 4 * n), n) for n in rng.integers(most // 2, most, 32)]
        runs.append(timed(solve, jaxsdp.problems.maxcut_batch(graphs, vertices=most, edges=4 * most)))
    solved, seconds = zip(*runs, strict=True)
    figures = {"first": seconds[0], "later": statistics.median(seconds[1:])}
    return figures | {"traces": len(traces), "solved": float(np.mean(solved))}


def shapes(options: argparse.Namespace, report: Report) -> None:
    columns = "most vertices", "first s", "later s", "share solved"
    report.table(f"{_MINIBATCHES} minibatches of 32 sparse graphs, in float32", *columns)
    results = {most: process.call(run_minibatches, most)[0] for most in (100, 500)}
    for most, result in results.items():
        report.row(most, *"{first:.1f} {later:.3f} {solved:.3f}".format(**result).split())
    report.target(all(result["traces"] == 1 for result in results.values()), "they compile once")
    units = process.call(run_loop)[0] / process.unit_seconds()
    report.target(
        units <= _LOOP_UNITS, f"four small sizes in turn take {units:.1f} units, wanted {_LOOP_UNITS}"
    )


PARTS = {"sizes": sizes, "shapes": shapes}
QUICK = list(PARTS)
