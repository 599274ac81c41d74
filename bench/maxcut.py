"""The MaxCut benchmarks, and their targets."""

import argparse
import csv
import json
import math
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from bench import graphs, process, run_jaxsdp
from bench.peers import PEERS, Peer
from bench.report import Report
from jaxsdp.io import Graph, read_graph

# Values of the relaxation, to more digits than the published tables have.
OPTIMA = {
    "G1": 12083.19766,
    "G14": 3191.566804,
    "G22": 14135.94573,
    "G32": 1567.639645,
    "G55": 11039.46040,
    "G67": 7744.436485,
    "G81": 15656.1948,
}
# The published 14142 is below the value of a feasible point. CSDP and the mixing method agree on this.
_CORRECTIONS = {"G23": "14146"}
# Tolerance: (times faster than the mixing method, the graphs that it is averaged over)
_SPEED_TARGETS = {1e-4: (6, list(OPTIMA)), 1e-6: (15, list(OPTIMA)[:-1])}
_LEAST_RATIO = 3
_MOST_VERTICES = 10_000
# Graph, tolerance, seconds, gigabytes
_SCALE_TARGETS = [
    ("random", 1e-2, 60, 2),
    ("random", 1e-3, 90, 3),
    ("torus", 1e-3, 60, 2),
    ("triangulation", 1e-2, 600, 8),
]
_COMMAND = (sys.executable, "-m", "jaxsdp", "maxcut")


def speed(options: argparse.Namespace, report: Report) -> None:
    """jaxsdp and each peer on the same graph, one after the other."""
    peers = {peer: peer.find() for peer in PEERS if peer.name in options.peers}
    for tol, (wanted, names) in _SPEED_TARGETS.items():
        report.table(f"Speed at {tol:g}", "graph", "solver", "seconds", "error", "peak MB", "notes")
        ratios, lost = [], []
        for name in names:
            path = options.data / "gset" / name
            (ours,), run = _solve(path, 5, tol)
            notes = f"{ours['status']}; first call {ours['first']:.2f} s, set-up {ours['setup']:.3f} s"
            error = f"{abs(ours['objective'] / OPTIMA[name] - 1):.0e}"
            report.row(name, "jaxsdp", f"{ours['compiled']:.3f}", error, f"{run.megabytes:.0f}", notes)
            graph = read_graph(path)
            seconds = {
                peer.name: _race(peer, found, name, graph, tol, options.timeout, report)
                for peer, found in peers.items()
                if found
            }
            lost += [f"{name} to {peer}" for peer, theirs in seconds.items() if theirs < ours["compiled"]]
            if "mixing" in seconds:
                theirs = seconds["mixing"] if ours["status"] == "solved" else math.nan
                ratios.append((theirs / ours["compiled"], theirs / (ours["compiled"] + ours["setup"])))
        if ratios:
            alone, with_setup = (
                math.prod(column) ** (1 / len(column)) for column in zip(*ratios, strict=True)
            )
            text = f"{alone:.1f} times faster than mixing, wanted {wanted} ({with_setup:.1f} with set-up)"
            report.target(alone >= wanted, text)
            report.target(not lost, f"on no graph slower than a peer; lost: {', '.join(lost) or 'none'}")


def _race(
    peer: Peer, program: str, name: str, graph: Graph, tol: float, timeout: float, report: Report
) -> float:
    """Print one peer's row. Returns its seconds, which understate it if it was stopped."""
    if graph.vertices > peer.max_vertices:
        report.row(name, peer.name, "", "", "", f"not run above {peer.max_vertices:,} vertices")
        return math.nan
    with tempfile.TemporaryDirectory() as folder:
        run = process.median([program, *peer.arguments(graph, tol, Path(folder))], timeout, peer.accept)
    error = "" if run.failure else f"{abs(peer.objective(run.output) / OPTIMA[name] - 1):.0e}"
    report.row(name, peer.name, f"{run.seconds:.3f}", error, f"{run.megabytes:.0f}", run.failure or "")
    return math.nan if run.failure and run.seconds < timeout else run.seconds


def gset(options: argparse.Namespace, report: Report) -> None:
    """Every graph with up to 10,000 vertices, beside the mixing method."""
    peer = next(peer for peer in PEERS if peer.name == "mixing")
    if (program := peer.find()) is None:
        report.target(False, "this needs the mixing method on PATH")
        return
    rows = references(options.data / "gset")
    races = process.call(_races, str(options.data / "gset"), rows, program, options.timeout, timeout=3600)[0]
    ratios = {name: race["theirs"] / race["ours"] for name, race in races.items()}
    report.table("Each graph", "graph", "jaxsdp s", "mixing s", "times faster", is_detail=True)
    for name, race in races.items():
        report.row(name, f"{race['ours']:.3f}", f"{race['theirs']:.3f}", f"{ratios[name]:.1f}")

    mean = statistics.geometric_mean(ratios.values())
    right = sum(race["is_right"] for race in races.values())
    share = min(race["share"] for race in races.values())
    columns = (
        "graphs",
        "solved and right",
        "times faster than mixing",
        "at least",
        "worst cut, of the best known",
    )
    report.table("Gset up to 10,000 vertices, compiled, at 1e-4", *columns)
    report.row(len(races), right, f"{mean:.1f}", f"{min(ratios.values()):.1f}", f"{share:.1%}")
    report.target(right == len(races), "each is solved, and brackets its published value")
    wanted = _SPEED_TARGETS[1e-4][0]
    report.target(mean >= wanted, f"{mean:.1f} times faster over {len(ratios)} graphs, wanted {wanted}")
    slow = ", ".join(f"{name} {ratio:.1f}" for name, ratio in ratios.items() if ratio < _LEAST_RATIO)
    report.target(not slow, f"{_LEAST_RATIO} times faster on each; not on: {slow or 'none'}")


def _races(
    folder: str, rows: list[dict[str, str]], program: str, timeout: float
) -> dict[str, dict[str, Any]]:
    """In one process, so that similar graphs share compiled code. A solve that fails takes for ever."""
    peer = next(peer for peer in PEERS if peer.name == "mixing")
    races = {}
    for row in rows:
        path = str(Path(folder, row["name"]))
        graph = read_graph(path)
        if graph.vertices > _MOST_VERTICES:
            continue
        (ours,) = run_jaxsdp.solve_and_round(path, 5, [1e-4])
        (rounded,) = run_jaxsdp.solve_and_round(path, 0, [1e-4])
        with tempfile.TemporaryDirectory() as scratch:
            run = process.median([program, *peer.arguments(graph, 1e-4, Path(scratch))], timeout)
        is_solved = ours["status"] == "solved"
        races[row["name"]] = {
            "ours": ours["compiled"] if is_solved else 1e9,
            "theirs": run.seconds,
            "is_right": is_solved and _brackets(ours, _published(row)),
            "share": rounded["cut"] / float(row["best_known_cut"]),
        }
    return races


def _published(row: dict[str, str]) -> str | float:
    return OPTIMA.get(row["name"]) or _CORRECTIONS.get(row["name"]) or row["sdp_value_5_digits"]


def quality(options: argparse.Namespace, report: Report) -> None:
    """Every graph that has a published value or cut."""
    report.table("Gset", "graph", "at 1e-4", "at 1e-6", "objective", "published", "cut", "of best")
    right, shares = [], []
    for row in references(options.data / "gset"):
        results, _ = _solve(options.data / "gset" / row["name"], 0, 1e-4, 1e-6)
        published = _published(row)
        right += [result["status"] == "solved" and _brackets(result, published) for result in results]
        shares.append(results[0]["cut"] / float(row["best_known_cut"]))
        figures = (
            f"{results[1]['objective']:.4f}",
            published,
            f"{results[0]['cut']:.0f}",
            f"{shares[-1]:.2%}",
        )
        report.row(row["name"], *(result["status"] for result in results), *figures)
    report.target(
        all(right), f"{sum(right)} of {len(right)} solves are solved, and bracket the published value"
    )
    report.target(
        min(shares) >= 0.98,
        f"cuts are {min(shares):.2%} of the best known at worst, wanted 98%",
    )

    report.table("Biq Mac", "graph", "cut", "optimum")
    misses, folder = 0, options.data / "graphs" / "biqmac"
    for row in references(folder):
        (result,), _ = _solve(folder / row["name"], 0, 1e-4)
        misses += result["cut"] != float(row["optimal_cut"])
        report.row(row["name"], f"{result['cut']:.0f}", row["optimal_cut"])
    report.target(misses <= 1, f"{misses} cuts are not optimal, wanted at most 1")


def _brackets(result: dict[str, Any], published: str | float) -> bool:
    """Whether the published value, give or take its last digit, lies between the objective and the bound."""
    if not published:
        return True
    value, digits = float(published), 5 if isinstance(published, str) else 9
    slack = 10 ** (math.floor(math.log10(value)) + 1 - digits) / 2
    return result["objective"] - slack <= value <= result["bound"] + slack


def scale(options: argparse.Namespace, report: Report) -> None:
    """The whole command on large generated files, with an empty cache."""
    columns = "graph", "vertices", "edges", "status", "proved gap", "seconds", "peak GB", "cut / bound"
    report.table("The whole command on generated graphs, with an empty cache", *columns)
    verdicts = []
    for name, tol, seconds, gigabytes in _SCALE_TARGETS:
        if options.only and not {name, f"{name}-{tol:g}"} & set(options.only):
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            graphs.write_gset(graphs.LARGE[name](), path)
            words = [*_COMMAND, path, "--tol", tol, "--json"]
            run = process.checked(process.measure(words, 3 * seconds, accept=(0, 1), XDG_CACHE_HOME=folder))
        result = json.loads(run.output)
        cost = (f"{run.seconds:.0f}", f"{run.megabytes / 1000:.2f}", f"{result['cut'] / result['bound']:.1%}")
        report.row(
            name,
            f"{result['vertices']:,}",
            f"{result['edges']:,}",
            result["status"],
            f"{result['gap']:.1e}",
            *cost,
        )
        met = result["status"] == "solved" and run.seconds <= seconds and run.megabytes <= 1000 * gigabytes
        verdicts.append((met, f"{name} to {tol:g} within {seconds} s and {gigabytes} GB"))
    for verdict in verdicts:
        report.target(*verdict)


def _solve(path: Path, repeats: int, *tols: float) -> tuple[list[dict[str, Any]], process.Run]:
    return process.call(run_jaxsdp.solve_and_round, str(path), repeats, tols)


def references(folder: Path) -> list[dict[str, str]]:
    with (folder / "reference.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


PARTS = {"speed": speed, "gset": gset, "quality": quality, "scale": scale}
QUICK = ["speed"]
