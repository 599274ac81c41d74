"""SketchyCGAL on MaxCut: against the paper's algorithm, and at scale."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bench import graphs, paper_cgal, process
from bench.maxcut import OPTIMA, references
from bench.report import Report, timed
from jaxsdp.io import read_graph
from jaxsdp.model.graph import Graph

_GRAPHS, _TOL, _WANTED = ("G1", "G22", "G32", "G67"), 1e-3, 3
# Both solvers are looked at once in this many steps.
_CHUNK = 50


def speed(options: argparse.Namespace, report: Report) -> None:
    """Time until the true error of the objective and the infeasibility are both within 1e-3."""
    published = {row["name"]: row["paper_cgal_cut"] for row in references(options.data / "gset")}
    columns = "graph", "solver", "seconds", "steps", "first call", "cut", "paper's cut", "notes"
    report.table(f"SketchyCGAL to {_TOL:g}", *columns)
    ratios = []
    for name in _GRAPHS:
        ours, _ = process.call(run_jaxsdp, str(options.data / "gset" / name))
        plain, _ = process.call(run_plain, str(options.data / "gset" / name))
        notes = "hyperplanes {hyperplanes:.0f}, polished {polished:.0f}, proved gap {gap:.0e}".format(**ours)
        figures = f"{ours['seconds']:.2f}", ours["steps"], f"{ours['first']:.1f}", f"{ours['cut']:.0f}"
        report.row(name, "jaxsdp", *figures, published[name], notes)
        report.row(
            name, "NumPy", f"{plain['seconds']:.2f}", plain["steps"], "", f"{plain['cut']:.0f}", "", ""
        )
        ratios.append(plain["seconds"] / ours["seconds"])
    ratio = statistics.geometric_mean(ratios)
    report.target(ratio >= _WANTED, f"{ratio:.1f} times faster than the paper's algorithm, wanted {_WANTED}")


def _reached(path: str, objective: float, z: np.ndarray) -> bool:
    return max(abs(objective / OPTIMA[Path(path).name] - 1), float(np.sqrt(np.mean((z - 1) ** 2)))) <= _TOL


def run_jaxsdp(path: str) -> dict[str, Any]:
    """The median run of three keys."""
    import jax

    import jaxsdp
    from jaxsdp import problems

    jax.config.update("jax_enable_x64", True)
    problem, solver = problems.maxcut(read_graph(path)), jaxsdp.SketchyCGAL(rank=10)

    @jax.jit
    def advance(problem: jaxsdp.Problem, state: Any) -> Any:
        return jax.lax.scan(lambda state, _: (solver.step(problem, state), None), state, length=_CHUNK)[0]

    def run(key: int) -> Any:
        state = solver.init(problem, key)
        while not _reached(path, float(state.mixture.cost_value), np.asarray(state.mixture.z)):
            state = advance(problem, state)
        return state

    _, first = timed(lambda: advance(problem, solver.init(problem, 0)))
    state, seconds = sorted((timed(run, key) for key in range(3)), key=lambda pair: pair[1])[1]
    solution = solver.solution(problem, state)
    signs, planes = (
        problems.round_cut(problem, solution, method=how) for how in ("eigenvectors", "hyperplanes")
    )
    return {
        "seconds": seconds,
        "first": first,
        "steps": int(state.steps),
        "gap": float(solution.gap),
        "cut": float(signs.rounded_value),
        "hyperplanes": float(planes.rounded_value),
        "polished": float(planes.value),
    }


def run_plain(path: str) -> dict[str, Any]:
    weights = read_graph(path).adjacency
    n, laplacian = (
        weights.shape[0],
        scipy.sparse.csr_array(scipy.sparse.diags_array(weights.sum(axis=1)) - weights),
    )
    norm = np.linalg.norm(laplacian.data)
    cost = laplacian * (-1 / norm)
    problem = paper_cgal.Scaled(n, cost.__matmul__, lambda y: y.__mul__, np.square, np.full(n, 1 / n))
    began = time.perf_counter()
    for step in paper_cgal.iterate(problem, rank=10, seed=0):
        if step.number % _CHUNK == 0 and _reached(path, -step.objective * norm * n / 4, n * step.z):
            break
    seconds, signs = time.perf_counter() - began, np.where(step.eigenvectors()[0] < 0, -1, 1)
    return {
        "seconds": seconds,
        "steps": step.number,
        "cut": np.sum(signs * (laplacian @ signs), axis=0).max() / 4,
    }


def scale(options: argparse.Namespace, report: Report) -> None:
    """100 steps and their bound on a mesh of 8e6 vertices, in float64."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "mesh.npz"))
        scipy.sparse.save_npz(path, graphs.LARGE["triangulation"]().adjacency, compressed=False)
        result, run = process.call(run_mesh, path, timeout=3600)
    report.table(
        "SketchyCGAL on a triangulation", "vertices", "steps", "gap", "infeasibility", "seconds", "peak GB"
    )
    figures = f"{result['gap']:.1e}", f"{result['infeasibility']:.1e}", f"{run.seconds:.0f}"
    report.row(f"{result['vertices']:,}", result["steps"], *figures, f"{run.megabytes / 1000:.2f}")
    report.target(
        result["steps"] == 100 and run.megabytes <= 6000, "100 steps with a sketch of 10 within 6 GB"
    )


def run_mesh(path: str) -> dict[str, Any]:
    import jax

    import jaxsdp

    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.problems.maxcut(Graph(scipy.sparse.load_npz(path), 0))
    solution = jaxsdp.solve(problem, jaxsdp.SketchyCGAL(rank=10), max_steps=100)
    figures = {name: getattr(solution, name).item() for name in ("steps", "gap", "infeasibility")}
    return {"vertices": problem.n, **figures}


PARTS = {"speed": speed, "scale": scale}
QUICK = ["speed"]
