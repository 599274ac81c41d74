"""Quadratic assignment, beside the SketchyCGAL paper, SciPy, and polishing from random starts."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import quadratic_assignment

import jaxsdp
from bench import process
from bench.report import Report

# The costs in Tables 5 and 7 of Yurtsever, Tropp, Fercoq, Udell and Cevher, for n up to 52.
_PAPER = {
    "qaplib": "chr12a 9552 chr12b 9742 chr12c 11156 chr15a 9936 chr15b 7990 chr15c 9504 chr18a 11262 "
    "chr18b 1668 chr20a 2336 chr20b 2298 chr20c 16554 chr22a 6156 chr22b 6486 chr25a 4624 esc16a 70 "
    "esc16b 292 esc16c 166 esc16d 18 esc16e 32 esc16g 26 esc16h 996 esc16i 14 esc16j 8 esc32a 198 "
    "esc32b 276 esc32c 656 esc32d 228 esc32e 2 esc32g 6 esc32h 460 ste36a 10966 ste36b 18336 ste36c 9035686",
    "tsplib": "att48 18474 bayg29 2170 bays29 3145 berlin52 11463 burma14 3682 dantzig42 1213 eil51 670 "
    "fri26 1243 gr17 2365 gr21 3444 gr24 1672 gr48 8058 hk48 16491 swiss42 1725 ulysses16 7622 "
    "ulysses22 8865",
}
_MOST_ITEMS = 30


def _optima(folder: Path) -> dict[str, float]:
    rows = [line.split("\t") for line in (folder / "reference.tsv").read_text().splitlines()[1:]]
    return {row[0]: float(row[2]) for row in rows}


def _command(path: Path, options: argparse.Namespace, *flags: str) -> tuple[dict[str, float], process.Run]:
    words = [
        sys.executable,
        "-m",
        "jaxsdp",
        "qap",
        path,
        "--json",
        "--time-limit",
        options.time_limit,
        *flags,
    ]
    run = process.checked(process.measure(words, options.time_limit + 300, accept=(0, 1)))
    result = json.loads(run.output)
    return result | {"bound": -np.inf if result["bound"] is None else result["bound"]}, run


def _baselines(path: Path) -> tuple[float, float]:
    """SciPy's default method, and the same polishing as the command's from random permutations."""
    import jax

    from jaxsdp.problems._qap import local_search

    data, rng = jaxsdp.io.read_qap(path), np.random.default_rng(0)
    starts = np.array([rng.permutation(len(data.A)) for _ in range(16)], np.int32)
    with jax.enable_x64(True):
        A, B, starts = jax.device_put((data.A, data.B, starts))
        cost = local_search.polish(A, B, data.format == "tsplib", starts, jax.random.key(0), None)[0]
    return quadratic_assignment(data.A, data.B, options={"rng": rng}).fun, float(cost)


def instances(options: argparse.Namespace, report: Report) -> None:
    columns = ("optimum", "paper", "cost", "unpolished", "bound", "SciPy", "random starts", "steps", "s")
    report.table("Each instance", "instance", *columns, is_detail=True)
    rows = []
    for folder, listing in _PAPER.items():
        optima, words = _optima(options.data / folder), listing.split()
        for name, paper in zip(words[::2], map(float, words[1::2]), strict=True):
            if name not in optima or (options.only and name not in options.only):
                continue
            path = options.data / folder / (name + (".dat" if folder == "qaplib" else ".tsp"))
            result, run = _command(path, options, "--relaxation", "sparse")
            figures = (
                optima[name],
                paper,
                result["cost"],
                result["rounded_cost"],
                result["bound"],
                *_baselines(path),
            )
            report.row(name, *(f"{figure:.0f}" for figure in (*figures, result["steps"], run.seconds)))
            rows.append(figures)

    optimum, theirs, cost, unpolished, bound, scipy, random = np.array(rows).T
    title = f"{len(rows)} instances, by the command with --time-limit {options.time_limit:g}"
    report.table(title, "method", "optimal", "at most the paper's cost", "median excess over the optimum")
    for method, costs in {
        "jaxsdp, polished": cost,
        "jaxsdp, unpolished": unpolished,
        "the same polishing from random starts": random,
        "the paper": theirs,
        "SciPy's `quadratic_assignment`": scipy,
    }.items():
        excess = np.median(costs / optimum - 1)
        report.row(method, np.sum(costs <= optimum), np.sum(costs <= theirs), f"{excess:.0%}")
    wins = cost <= theirs
    true = np.all((bound <= optimum) & (optimum <= cost))
    report.target(true, "every optimum lies between the bound and the cost")
    report.target(
        sum(wins) >= 0.9 * len(wins), f"at most the paper's cost on 90%: {sum(wins)} of {len(wins)}"
    )


def bounds(options: argparse.Namespace, report: Report) -> None:
    folder = options.data / "qaplib"
    columns = ("instance", "optimum", "cost", "bound", "% of the optimum", "proved optimal", "steps", "s")
    report.table(f"Bounds from the command with --time-limit {options.time_limit:g}", *columns)
    shares = []
    for name, optimum in _optima(folder).items():
        path = folder / f"{name}.dat"
        if (options.only and name not in options.only) or len(jaxsdp.io.read_qap(path).A) > _MOST_ITEMS:
            continue
        result, run = _command(path, options)
        shares.append(result["bound"] / optimum)
        figures = (f"{figure:.0f}" for figure in (optimum, result["cost"], result["bound"]))
        proved = "yes" if result["bound"] >= result["cost"] else "no"
        report.row(name, *figures, f"{100 * shares[-1]:.1f}", proved, result["steps"], f"{run.seconds:.0f}")
    report.target(max(shares) <= 1, "no bound is above the optimum")
    median = float(np.median(shares))
    report.target(median >= 0.95, f"a median of 95% on the {len(shares)} instances: {100 * median:.1f}%")


def large(options: argparse.Namespace, report: Report) -> None:
    result, run = _command(options.data / "tsplib" / "ch150.tsp", options)
    optimum = _optima(options.data / "tsplib")["ch150"]
    report.table(
        "ch150, a matrix of order 22,501", "optimum", "cost", "unpolished", "bound", "steps", "s", "peak MB"
    )
    figures = (
        optimum,
        *(result[name] for name in ("cost", "rounded_cost", "bound", "steps")),
        run.seconds,
        run.megabytes,
    )
    report.row(*(f"{figure:.0f}" for figure in figures))
    report.target(
        -np.inf < result["bound"] <= optimum and run.megabytes <= 4000, "a tour and a bound within 4 GB"
    )


PARTS = {"instances": instances, "bounds": bounds, "large": large}
QUICK = ["large"]
