"""SketchyCGAL on MaxCut: against the paper's algorithm, and at scale."""

import argparse
import json
import statistics
import sys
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
from jaxsdp.model.graph import random_graph
from tests import waldspurger_waters

_GRAPHS, _TOL, _WANTED = ("G1", "G22", "G32", "G67"), 1e-3, 3
# Both solvers are looked at once in this many steps.
_CHUNK = 50
_STORAGE_GIGABYTES = {2_000_000: 0.8, 20_000_000: 6}
_STORAGE_STEPS = 3
_PLANAR_SECONDS = 1200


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


def _command(path: Path, *flags: object, timeout: float) -> tuple[dict[str, Any], process.Run]:
    words = [sys.executable, "-m", "jaxsdp", "maxcut", path, "--json", *flags]
    with tempfile.TemporaryDirectory() as cache:
        run = process.checked(process.measure(words, timeout, accept=(0, 1), XDG_CACHE_HOME=cache))
    return json.loads(run.output), run


def storage(options: argparse.Namespace, report: Report) -> None:
    """The peak of the whole command with no sketch, which does not depend on the number of steps."""
    title = f"SketchyCGAL with no sketch, in float32: reading, {_STORAGE_STEPS} steps, a proof and rounding"
    report.table(title, "vertices", "edges", "seconds", "peak GB")
    peaks = {}
    for n, most in _STORAGE_GIGABYTES.items():
        if options.only and str(n) not in options.only:
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "graph")
            process.call(write_random, n, str(path))
            flags = "--solver", "cgal", "--rank", 0, "--precision", 32, "--max-steps", _STORAGE_STEPS
            _, run = _command(path, *flags, timeout=3600)
        peaks[n, most] = run.megabytes / 1000
        report.row(f"{n:,}", f"{3 * n:,}", f"{run.seconds:.0f}", f"{peaks[n, most]:.2f}")
    for (n, most), peak in peaks.items():
        report.target(peak <= most, f"{n:,} vertices within {most} GB")


def write_random(n: int, path: str) -> None:
    graphs.write_gset(random_graph(n, 3 * n, seed=0), Path(path))


def planar(options: argparse.Namespace, report: Report) -> None:
    limit = options.given_timeout or _PLANAR_SECONDS
    title = f"A triangulation with 1e6 vertices to 1e-1: the whole command in float32, limited to {limit:g} s"
    report.table(
        title, "solver", "status", "steps", "proved gap", "infeasibility", "cut", "seconds", "peak GB"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh")
        graphs.write_gset(graphs.triangulation(1_000_000), path)
        for solver in ("auto", "cgal"):
            flags = "--solver", solver, "--tol", 0.1, "--precision", 32, "--time-limit", limit
            found, run = _command(path, *flags, timeout=limit + 600)
            figures = "{status} {steps} {gap:.1e} {infeasibility:.1e} {cut:.0f}".format(**found).split()
            report.row(solver, *figures, f"{run.seconds:.0f}", f"{run.megabytes / 1000:.2f}")
    report.target(found["status"] == "solved", "SketchyCGAL proves 1e-1")


def run_traps(rank: int, trials: int) -> list[int]:
    import jax

    import jaxsdp

    jax.config.update("jax_enable_x64", True)
    fixed = jax.jit(lambda problem, key: jaxsdp.solve(problem, jaxsdp.LowRank(rank=rank), tol=_TOL, key=key))
    counts = np.zeros(4, int)
    for seed in range(trials):
        planted = waldspurger_waters.instance(100, rank, seed)
        problem = planted.problem()
        solutions = (
            jaxsdp.solve(problem, jaxsdp.SketchyCGAL(rank=2), tol=_TOL),
            jaxsdp.solve(problem, tol=_TOL),
            fixed(problem, seed),
        )
        are_right = [abs(float(each.objective) / planted.value - 1) <= 2 * _TOL for each in solutions]
        are_solved = np.array([bool(each.solved) for each in solutions])
        counts += [*(are_solved & are_right), np.sum(are_solved & ~np.array(are_right))]
    return counts.tolist()


def traps(options: argparse.Namespace, report: Report) -> None:
    trials = options.trials or 10
    title = f"Waldspurger and Waters's instances of order 100: how many of {trials} are solved to {_TOL:g}"
    columns = "SketchyCGAL, sketch 2", "the default", "LowRank held at that rank", "wrongly called solved"
    report.table(title, "rank of the trap", *columns)
    rows = {rank: process.call(run_traps, rank, trials)[0] for rank in (2, 6, 12)}
    for rank, counts in rows.items():
        report.row(rank, *counts)
    met = all(sketched == default == trials and not wrong for sketched, default, _, wrong in rows.values())
    report.target(met, "SketchyCGAL and the default solve them all, and no trapped point is called solved")


PARTS = {"speed": speed, "storage": storage, "planar": planar, "traps": traps}
QUICK = ["speed"]
