"""Sparse structure: MirrorProx on staircase graphs, random projections, and MAX-2-SAT."""

import argparse
import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

import jaxsdp
from bench import process
from bench.report import Report, timed
from jaxsdp import graphs
from jaxsdp.model.targets import Equality

# Tables 1, 2, 5, 6 and 7 of Guedes-Ayala, Poirion, Schewe and Takeda, in per cent.
_GSET = {"G1": (82.79, 86.99), "G6": (18.52, 37.09), "G11": (22.17, 44.71), "G14": (79.77, 85.80)}
_OTHERS = {"mcp-5000-5": 91.16, "urand-5000-5000": 66.95, "c-petersen-20-2": 99, "c-helm-21": 100}
_FEASIBLE = {0.5: (100, 100), 1: (0, 100), 2: (0, 100)}
_FRB = {"frb10-6-1": (37037, 1), "frb15-9-1": (341783, 2), "frb20-11-1": (1245134, 3)}
_TRIALS = 10  # formulas for the feasibility of projections
_VARIABLES = 500
# The steps to 1e-2 in Tables 1 and 2 of Lu, Nemirovski and Monteiro, by problem, q and p.
_STAIRCASES = {
    ("lovasz_theta", 4999, 2): 11757,
    ("maxcut", 4999, 2): 2604,
    ("maxcut", 1666, 6): 2487,
}


def _x64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def _figures(solution: Any, seconds: float) -> dict[str, Any]:
    found = {name: getattr(solution, name).item() for name in ("objective", "bound", "steps")}
    return {**found, "status": str(solution.status), "seconds": seconds}


def run_staircase(kind: str, q: int, p: int, distance: str | None, limit: float) -> dict[str, Any]:
    _x64()
    graph = graphs.staircase(q, p, weights=(1, 11))
    build, solver = getattr(jaxsdp.problems, kind), jaxsdp.MirrorProx(distance=distance) if distance else None
    return _figures(*timed(lambda: jaxsdp.solve(build(graph), solver, tol=1e-2, time_limit=limit)))


def _staircase_table(report: Report) -> None:
    columns = "problem", "q", "p", "distance", "status", "steps", "objective", "bound", "paper's steps"
    report.table("Staircase graphs to a proved gap of 1e-2", *columns)


def _staircase_row(report: Report, case: tuple[str, int, int], distance: str | None, limit: float) -> Any:
    result = process.call(run_staircase, *case, distance, limit)[0]
    cells = "{status} {steps} {objective:.6g} {bound:.6g}".format(**result).split()
    report.row(*case, distance or "the default solver", *cells, _STAIRCASES.get(case, ""))
    return result


def staircases(options: argparse.Namespace, report: Report) -> None:
    _staircase_table(report)
    results = {case: _staircase_row(report, case, "euclidean", 600) for case in _STAIRCASES}
    _staircase_row(report, ("maxcut", 4999, 2), None, options.timeout)
    for (kind, q, p), result in results.items():
        is_true = kind == "maxcut" or result["objective"] <= math.ceil(q / 2) <= result["bound"]
        met = is_true and result["status"] == "solved" and result["steps"] <= _STAIRCASES[kind, q, p]
        report.target(met, f"{kind} at ({q}, {p}) in no more steps than the paper")


def distances(options: argparse.Namespace, report: Report) -> None:
    _staircase_table(report)
    for kind, distance in itertools.product(("lovasz_theta", "maxcut"), ("euclidean", "entropy")):
        _staircase_row(report, (kind, 99, 2), distance, options.timeout)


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
    whole, plain = timed(jaxsdp.solve, problem, tol=1e-3)
    for share in shares:
        lifted, seconds = timed(_projected, problem, share, density)
        ratio = lifted.value / float(whole.objective)
        quality = 100 * (ratio if problem.maximize else 1 / ratio)
        rows.append({"plain": plain, "seconds": seconds, "quality": quality, "side": lifted.side})
    return rows


def projections(options: argparse.Namespace, report: Report) -> None:
    columns = "share", "quality %", "paper", "side", "first call s", "unprojected s"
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
            cells = "{side} {seconds:.1f} {plain:.1f}".format(**row).split()
            report.row(name, f"{share:.0%}", f"{row['quality']:.1f}", theirs, *cells)
            worst = np.maximum(worst, abs(row["quality"] - theirs) if name in _GSET else 0)
    report.target(worst <= 3, f"within 3 points of the paper on Gset: {worst:.1f}")


def run_feasibility(ratio: float, clause_sum: float, trials: int) -> list[float]:
    _x64()
    rows = []
    for seed in range(trials):
        formula = random_formula(_VARIABLES, int(_VARIABLES * ratio), seed, planted=clause_sum == 1)
        problem = jaxsdp.problems.gap_relaxation(formula, variables=_VARIABLES)
        scales = np.append(np.ones(problem.n), np.full(len(formula), clause_sum))
        assert isinstance(problem.target, Equality)
        problem = dataclasses.replace(problem, target=Equality(problem.target.b * scales))
        rows.append(
            [100 * (_projected(problem, share, None, seed).side != "unknown") for share in (0.2, 0.5)]
        )
    return np.mean(rows, axis=0).tolist()


def feasibility(options: argparse.Namespace, report: Report) -> None:
    """Table 6 of the paper. With the sum 1 of its (54) an assignment is planted, and with ½ none is."""
    trials = options.trials or _TRIALS
    title = f"Feasible projected relaxations of formulas in {_VARIABLES} variables, of {trials} for each row"
    report.table(title, "each clause sums to", "clauses", "at 20%", "at 50%", "paper")
    for clause_sum, (ratio, paper) in itertools.product((0.5, 1), _FEASIBLE.items()):
        shares = process.call(run_feasibility, ratio, clause_sum, trials)[0]
        cells = (f"{share:.0f}%" for share in shares)
        report.row(clause_sum, int(_VARIABLES * ratio), *cells, "{}%, {}%".format(*paper))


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
    "distances": distances,
    "formulas": formulas,
    "projections": projections,
    "feasibility": feasibility,
}
QUICK = ["formulas"]
