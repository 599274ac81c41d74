"""Sparse structure: MirrorProx on staircase graphs, random projections, and MAX-2-SAT."""

import argparse
import math
from typing import Any

import numpy as np
import scipy.sparse

import jaxsdp
from bench import process
from bench.report import Report, timed
from jaxsdp import graphs

# Tables 1, 2, 5, 6 and 7 of Guedes-Ayala, Poirion, Schewe and Takeda, in per cent.
_GSET = {"G1": (82.79, 86.99), "G6": (18.52, 37.09), "G11": (22.17, 44.71), "G14": (79.77, 85.80)}
_OTHERS = {"mcp-5000-5": 91.16, "urand-5000-5000": 66.95, "c-petersen-20-2": 99, "c-helm-21": 100}
_FEASIBLE = {0.5: (100, 100), 1: (0, 100), 2: (0, 100)}
_FRB = {"frb10-6-1": (37037, 1), "frb15-9-1": (341783, 2), "frb20-11-1": (1245134, 3)}
_TRIALS = 10  # formulas for the feasibility of projections


def _x64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def _figures(solution: Any, seconds: float) -> dict[str, Any]:
    found = {name: getattr(solution, name).item() for name in ("objective", "bound", "steps")}
    return {**found, "status": str(solution.status), "seconds": seconds}


def run_staircase(kind: str, q: int, p: int, solver: str | None, tol: float, limit: float) -> dict[str, Any]:
    _x64()
    graph = graphs.staircase(q, p, weights=(1, 11))
    build, chosen = getattr(jaxsdp.problems, kind), solver and getattr(jaxsdp, solver)()
    return _figures(*timed(lambda: jaxsdp.solve(build(graph), chosen or None, tol=tol, time_limit=limit)))


def staircases(options: argparse.Namespace, report: Report) -> None:
    columns = (
        "problem",
        "vertices",
        "solver",
        "tol",
        "status",
        "steps",
        "objective",
        "bound",
        "s, with set-up and compiling",
    )
    report.table("Staircase graphs", *columns)
    runs = [
        ("lovasz_theta", 4999, 2, "MirrorProx", 1e-2, 600),
        ("maxcut", 4999, 2, "MirrorProx", 1e-2, 600),
        ("maxcut", 13333, 6, None, 1e-3, 15),
        ("lovasz_theta", 4999, 2, None, 1e-2, None),
    ]
    verdicts = []
    for kind, q, p, solver, tol, limit in runs:
        result = process.call(run_staircase, kind, q, p, solver, tol, limit or options.timeout)[0]
        cells = "{status} {steps} {objective:.6g} {bound:.6g} {seconds:.1f}".format(**result).split()
        report.row(kind, p * (q + 1), solver or "default", tol, *cells)
        true = kind == "maxcut" or result["objective"] <= math.ceil(q / 2) <= result["bound"]
        if limit:
            met = true and result["status"] == "solved" and result["seconds"] <= limit
            verdicts.append((met, f"{kind} by {solver or 'the default'} to {tol:g} within {limit} s"))
    for verdict in verdicts:
        report.target(*verdict)


def random_formula(n: int, count: int, seed: int, planted: bool = False) -> np.ndarray:
    """With `planted`, every clause holds when all variables are true."""
    rng = np.random.default_rng(seed)
    first = rng.integers(n, size=count)
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])[rng.integers(4 - planted, size=count)]
    return signs * (1 + np.stack([first, (first + rng.integers(1, n, count)) % n], axis=1))


def _instance(name: str) -> tuple[Any, float | None]:
    """The problem, and the density of its sparse projector, or None for Achlioptas's."""
    problems = jaxsdp.problems
    if name.startswith("mcp"):
        half = scipy.sparse.triu(scipy.sparse.random_array((5000, 5000), density=0.05, rng=0), 1) != 0
        return problems.maxcut(half + half.T), 0.05
    if name.startswith("urand"):
        return problems.max2sat(random_formula(5000, 5000, 0), variables=5000), 0.05
    if name.startswith("c-"):
        return problems.lasserre(
            graphs.helm(21) if "helm" in name else graphs.petersen(20, 2), complement=True
        ), None
    return problems.maxcut(jaxsdp.io.read_graph(name)), None


def _projected(problem: Any, share: float, density: float | None, seed: int = 0) -> Any:
    projections, k = jaxsdp.projections, round(share * problem.n)
    projector = (
        projections.sparse(k, problem.n, density, seed=seed)
        if density
        else projections.achlioptas(k, problem.n, seed=seed)
    )
    projection = projections.project(problem, projector)
    return projection.lift(jaxsdp.solve(projection.problem, tol=1e-3), tol=1e-3)


def run_projection(name: str, shares: list[float]) -> list[dict[str, Any]]:
    _x64()
    (problem, density), rows = _instance(name), []
    whole, first = timed(jaxsdp.solve, problem, tol=1e-3)
    plain = {"plain first": first, "plain": timed(jaxsdp.solve, problem, tol=1e-3)[1]}
    for share in shares:
        lifted, first = timed(_projected, problem, share, density)
        seconds = timed(_projected, problem, share, density)[1] if first < 30 else math.nan
        ratio = lifted.value / float(whole.objective)
        quality = 100 * (ratio if problem.maximize else 1 / ratio)
        rows.append({**plain, "first": first, "seconds": seconds, "quality": quality, "side": lifted.side})
    return rows


def projections(options: argparse.Namespace, report: Report) -> None:
    columns = (
        "share",
        "quality %",
        "paper",
        "side",
        "first call s",
        "compiled s",
        "unprojected first call s",
        "compiled s",
    )
    report.table("Random projections, to 1e-3", "instance", *columns)
    worst = 0.0
    for name, paper in (_GSET | {name: (quality,) for name, quality in _OTHERS.items()}).items():
        source, shares = (
            str(options.data / "gset" / name) if name in _GSET else name,
            [0.1, 0.2][: len(paper)],
        )
        for share, theirs, row in zip(
            shares, paper, process.call(run_projection, source, shares)[0], strict=True
        ):
            cells = "{side} {first:.1f} {seconds:.2f} {plain first:.1f} {plain:.3f}".format(**row).split()
            report.row(name, f"{share:.0%}", f"{row['quality']:.1f}", theirs, *cells)
            worst = np.maximum(worst, abs(row["quality"] - theirs) if name in _GSET else 0)
    report.target(worst <= 3, f"within 3 points of the paper on Gset: {worst:.1f}")


def run_feasibility(ratio: float, trials: int) -> list[float]:
    _x64()
    rows = []
    for seed in range(trials):
        problem = jaxsdp.problems.gap_relaxation(
            random_formula(500, int(500 * ratio), seed, planted=True), variables=500
        )
        found = [timed(_projected, problem, share, None, seed) for share in (0.2, 0.5)]
        seconds = timed(jaxsdp.solve, problem, tol=1e-3)[1]
        rows.append(
            [
                *(100 * (lifted.side != "unknown") for lifted, _ in found),
                *(pair[1] for pair in found),
                seconds,
            ]
        )
    return np.mean(rows, axis=0).tolist()


def feasibility(options: argparse.Namespace, report: Report) -> None:
    columns = ("feasible at 20%", "at 50%", "paper", "s at 20%", "at 50%", "unprojected")
    report.table(
        f"The gap relaxation of {options.trials or _TRIALS} planted formulas in 500 variables; first calls",
        "clauses",
        *columns,
    )
    for ratio, paper in _FEASIBLE.items():
        low, high, *seconds = process.call(run_feasibility, ratio, options.trials or _TRIALS)[0]
        report.row(
            int(500 * ratio),
            f"{low:.0f}%",
            f"{high:.0f}%",
            "{}%, {}%".format(*paper),
            *(f"{s:.1f}" for s in seconds),
        )


def run_formula(path: str | None) -> dict[str, Any]:
    _x64()
    formula = jaxsdp.io.read_formula(path) if path else random_formula(100_000, 1_000_000, 0)

    def run() -> Any:
        problem = jaxsdp.problems.max2sat(formula)
        solution = jaxsdp.solve(problem, tol=1e-4 if path else 1e-2, time_limit=60)
        return solution, jaxsdp.problems.round_formula(problem, solution).satisfied

    (solution, satisfied), seconds = timed(run)
    return {**_figures(solution, seconds), "satisfied": float(satisfied)}


def formulas(options: argparse.Namespace, report: Report) -> None:
    report.table(
        "MAX-2-SAT, with set-up, compiling and rounding",
        "formula",
        "status",
        "bound",
        "satisfied",
        "s",
        "optimum",
    )
    cells, near = "{status} {bound:.0f} {satisfied:.0f} {seconds:.1f}", True
    for name, (optimum, allowed) in _FRB.items():
        result = process.call(run_formula, str(options.data / "cnf" / f"{name}.wcnf"))[0]
        report.row(name, *cells.format(**result).split(), optimum)
        near &= optimum - allowed <= result["satisfied"] <= optimum <= result["bound"]
    result = process.call(run_formula, None)[0]
    report.row("1e5 variables, 1e6 clauses", *cells.format(**result).split(), "")
    report.target(near, "within 1, 2 and 3 of the optima")
    report.target(
        result["status"] == "solved" and result["seconds"] <= 60, "the large formula to 1e-2 within 60 s"
    )


PARTS = {
    "staircases": staircases,
    "formulas": formulas,
    "projections": projections,
    "feasibility": feasibility,
}
QUICK = ["formulas"]
