"""General problems: SDPLIB beside CSDP and SCS, and Lovász's theta of a large graph."""

import argparse
import math
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxsdp
from bench import process, sdpa_peers
from bench.dimacs import Judge
from bench.report import Report, timed
from bench.sdpa_peers import Outcome
from jaxsdp.io.conic import sdpa
from jaxsdp.model.graph import random_graph

_TOL, _SECONDS = 1e-6, 120
_RAYS = {"infp1": "unbounded", "infd1": "infeasible"}
_SCS_MAX_ORDER = 2000
# For a quick run: one file from each of several families.
SAMPLE = ["arch0", "infd1", "maxG11", "qap10", "theta3", "truss8"]


def references(folder: Path) -> dict[str, float]:
    """SDPA-GMP's value where there is one; NaN for a problem with none."""
    rows = [line.split("\t") for line in (folder / "reference.tsv").read_text().splitlines()[1:]]
    return {row[0]: math.nan if row[0] in _RAYS else float(row[3 if row[4] == "-" else 4]) for row in rows}


def kkt_error(path: str | Path, solution: Any) -> float:
    Y = solution.matrix()
    blocks = list(map(np.asarray, Y if isinstance(Y, tuple) else [Y]))
    return Judge(Path(path), math.inf).judged(blocks, np.asarray(solution.y))[1]


def run_file(path: str) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    problem = jaxsdp.io.read_sdpa(path)
    solution, first = timed(jaxsdp.solve, problem, tol=_TOL, time_limit=_SECONDS)
    compiled = timed(jaxsdp.solve, problem, tol=_TOL)[1] if first < _SECONDS / 2 else first
    return {
        "outcome": (str(solution.status), float(solution.objective), compiled),
        "first": first,
        "bound": float(solution.bound),
        "solver": type(solution.state).__name__.removesuffix("State"),
        "kkt": kkt_error(path, solution) if "hinf" in path else None,
    }


def files(options: argparse.Namespace, report: Report) -> None:
    """For the hinf family, whose values are in doubt, the error is the largest KKT residual."""
    folder = options.data / "sdplib"
    rivals = [name for name in ("CSDP", "SCS") if name in options.peers]
    columns = ("solver", "status", "error", "proved", "first call s", "compiled s")
    report.table(
        f"SDPLIB at {_TOL:g}", "file", *columns, *(f"{name}: status, error, time" for name in rivals)
    )
    wrong, unsolved, ratios, firsts = [], [], [], []
    for name, reference in references(folder).items():
        if options.only and name not in options.only:
            continue
        path = folder / f"{name}.dat-s"
        result = process.call(run_file, str(path))[0]
        ours, csdp, scs = Outcome(*result["outcome"]), Outcome("not run"), Outcome("not run")
        if "CSDP" in options.peers:
            csdp = sdpa_peers.csdp(path, _TOL, options.timeout)
        if "SCS" in options.peers and max(sdpa.parse(path).blocks) <= _SCS_MAX_ORDER:
            scs = sdpa_peers.scs(path, _TOL, options.timeout)

        error, allowed = abs(ours.value / reference - 1), 1e-4 if name.startswith("qap") else 1e-5
        if result["kkt"] is not None:
            error, allowed = result["kkt"], _TOL
        elif ours.status != _RAYS.get(name, "solved") or result["first"] > _SECONDS:
            unsolved.append(name)
        # A reference of seven digits may be rounded up by 5e-7.
        false_bound = result["kkt"] is None and result["bound"] < reference - 5e-7 * abs(reference)
        false_ray = ours.status in _RAYS.values() and ours.status != _RAYS.get(name)
        if false_bound or false_ray or (ours.status == "solved" and not error <= allowed):
            wrong.append(name)
        if csdp.seconds > 1:
            ratios.append(csdp.seconds / ours.seconds)
            firsts.append(csdp.seconds / result["first"])
        figures = (
            f"{error:.0e}",
            "yes" if math.isfinite(result["bound"]) else "no",
            f"{result['first']:.1f}",
        )
        theirs = ({"CSDP": csdp, "SCS": scs}[rival] for rival in rivals)
        peers = (f"{p.status}, {abs(p.value / reference - 1):.0e}, {p.seconds:.2f} s" for p in theirs)
        report.row(name, result["solver"], ours.status, *figures, f"{ours.seconds:.3f}", *peers)

    report.target(not wrong, f"no wrong value, bound or verdict: {', '.join(wrong) or 'none'}")
    missed = ", ".join(unsolved) or "none"
    report.target(
        len(unsolved) <= 3 and not set(unsolved) & set(_RAYS), f"at most 3 unsolved outside hinf: {missed}"
    )
    if any(name.startswith("gpp") for name in options.only or references(folder)):
        partitions = [name for name in unsolved if name.startswith("gpp")]
        report.target(not partitions, f"no gpp file unsolved: {', '.join(partitions) or 'none'}")
    if ratios:
        mean, first = statistics.geometric_mean(ratios), statistics.geometric_mean(firsts)
        text = f"2 times faster than CSDP on the {len(ratios)} files where it takes over a second"
        report.target(mean >= 2, f"{text}: {mean:.1f} compiled, {first:.2f} on the first call")


def run_theta(n: int, edges: int) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    graph = random_graph(n, edges, 0)
    problem = jaxsdp.problems.lovasz_theta(graph)
    solution, seconds = timed(jaxsdp.solve, problem, tol=1e-2, time_limit=_SECONDS)
    size = int(jaxsdp.problems.round_stable_set(problem, solution).size)

    # ARPACK checks the bound: it is the top eigenvalue of the ones, less y on the edges.
    places = scipy.sparse.triu(graph.adjacency).tocsr().tocoo().coords
    half = scipy.sparse.csr_array((np.asarray(solution.y) / 2, places), (n, n))
    slack = scipy.sparse.linalg.LinearOperator((n, n), lambda v: v.sum() - half @ v - half.T @ v)
    top = scipy.sparse.linalg.eigsh(slack, 1, which="LA", tol=1e-6)[0][0]
    figures = {name: float(getattr(solution, name)) for name in ("objective", "bound", "steps")}
    return {**figures, "status": str(solution.status), "seconds": seconds, "size": size, "top": top}


def theta(options: argparse.Namespace, report: Report) -> None:
    result, run = process.call(run_theta, 10_000, 50_000)
    columns = ("status", "steps", "value", "bound", "ARPACK", "stable set", "first call s", "peak GB")
    report.table("Theta of a random graph with 1e4 vertices and 5e4 edges, to 1e-2", *columns)
    figures = "{status} {steps:.0f} {objective:.1f} {bound:.1f} {top:.1f} {size} {seconds:.0f}".format(
        **result
    )
    report.row(*figures.split(), f"{run.megabytes / 1000:.2f}")
    proved = result["status"] == "solved" and result["size"] <= result["top"] <= result["bound"]
    report.target(proved and result["seconds"] <= _SECONDS, f"a proved 1e-2 within {_SECONDS} s")
    report.target(run.megabytes <= 1000, "within 1 GB")


PARTS = {"files": files, "theta": theta}
QUICK = ["files"]
