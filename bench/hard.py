"""Many constraints and high rank: the field's benchmark files as whole commands, and large CVXPY models."""

import argparse
import importlib.util
import json
import lzma
import math
import re
import runpy
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsdp
from bench import peers, process, sdpa_peers
from bench.dimacs import Blocks, Judge
from bench.report import Report

_TOL = 1e-4
_SECONDS = 120
_MEGABYTES = 4000
_LEAST_SOLVED = 20
_QUICK = ("theta102", "theta123", "chs_5000")
_QUICK_SECONDS = 15
# The shift of the geometric mean, in seconds, as in Mittelmann's tables.
_SHIFT = 10
# A peer's own test may differ from the judge's. It is asked for these shares of the tolerance in turn,
# until its answer passes or its time runs out, and only the last run counts. The judge allows the next
# multiple of the tolerance.
_ASKED_SHARES = (1, 0.1, 0.01)
_ALLOWANCE = 3
# An interior-point peer is not started if this many dense Cholesky factorisations, at this many operations a
# second, outlast the limit.
_FEWEST_FACTORISATIONS = 8
_PEAK_SPEED = 1.5e11
_MODELS = {
    "nearest_correlation(100)": 15.0186104,
    "nearest_correlation(500)": None,
    "kmeans(150)": 1133.54744,
    "kmeans(500)": None,
    "tomography(4)": 0.0700335,
    "rotations()": 3936.4085,
    "ppt_fidelity()": 0.52389343,
    "lyapunov_trace()": 89.679505,
}
_MODEL_TOL = 1e-7


class Result(NamedTuple):
    seconds: float
    megabytes: float = 0
    value: float = math.nan
    error: float = math.inf  # by the judge
    claim: dict[str, Any] | None = None  # what our command printed

    def is_solved(self, limit: float) -> bool:
        is_claimed = self.claim is None or self.claim["status"] == "solved"
        is_in_budget = self.seconds <= limit and self.megabytes <= _MEGABYTES
        return is_claimed and is_in_budget and self.error <= _ALLOWANCE * _TOL


def _judged(run: process.Run, judge: Judge, read: Callable[[], tuple[Blocks, np.ndarray]]) -> Result:
    try:
        return Result(run.seconds, run.megabytes, *(() if run.failure else judge.judged(*read())))
    except (OSError, ValueError, IndexError):  # it ended without writing an answer
        return Result(run.seconds, run.megabytes)


def _ours(path: Path, judge: Judge, limit: float) -> Result:
    out = path.with_name("ours.npz")
    words = [sys.executable, "-m", "jaxsdp", "solve", path, "--json", "--out", out, "--time-limit", limit]
    run = process.measure(words, limit + 30, accept=(0, 1), XDG_CACHE_HOME=str(path.with_name("cache")))
    if run.failure:
        return Result(run.seconds, run.megabytes)
    solution = jaxsdp.io.read_result(out).solution
    with jax.enable_x64(True):
        Y = solution.matrix()
    blocks = list(map(np.asarray, Y if isinstance(Y, tuple) else [Y]))
    return _judged(run, judge, lambda: (blocks, np.asarray(solution.y)))._replace(
        claim=json.loads(run.output)
    )


def _is_beyond_cholesky(judge: Judge, limit: float) -> bool:
    return _FEWEST_FACTORISATIONS * judge.c.size**3 / 3 > _PEAK_SPEED * limit


def _csdp(path: Path, judge: Judge, limit: float, tol: float) -> Result:
    if _is_beyond_cholesky(judge, limit):
        return Result(math.inf)
    out = path.with_name("csdp.out")

    def read() -> tuple[Blocks, np.ndarray]:
        table = np.loadtxt(out, skiprows=1, ndmin=2)
        table = table[table[:, 0] == 2]
        Y = judge.zeros()
        for part in np.split(table, np.flatnonzero(np.diff(table[:, 1])) + 1):
            number, rows, columns = part[:, 1:4].T.astype(int) - 1
            Y[number[0]][(rows, columns)[: Y[number[0]].ndim]] = part[:, 4]
        return Y, np.loadtxt(out, max_rows=1, ndmin=1)

    return _judged(sdpa_peers.run_csdp(path, tol, limit, out), judge, read)


def _sdpa(path: Path, judge: Judge, limit: float, tol: float) -> Result:
    """Its default settings, but for the tolerances, the digits printed, and the limits on the value."""
    is_one_block = sum(order > 0 for order in judge.orders) == 1  # many may give it a sparse Schur complement
    if is_one_block and _is_beyond_cholesky(judge, limit):
        return Result(math.inf)
    out = path.with_name("sdpa.out")
    settings = path.with_name("param.sdpa")
    values = (100, tol, 1e2, 2.0, -1e12, 1e12, 0.1, 0.2, 0.9, tol, "%+.12e", "NOPRINT", "%+.12e", "%+.12e")
    settings.write_text("".join(f"{value} setting\n" for value in values))

    def read() -> tuple[Blocks, np.ndarray]:
        text = out.read_text()

        def numbers(name: str) -> np.ndarray:
            return np.array(re.findall(r"[-+]\d\.\d+e[-+]\d+", text.split(name)[1].split("=")[1]), float)

        return judge.split(numbers("yMat")), numbers("xVec")

    words = ["sdpa", "-ds", path, "-o", out, "-p", settings, "-numThreads", 2]
    return _judged(process.measure(words, limit), judge, read)


def _scs(path: Path, judge: Judge, limit: float, tol: float) -> Result:
    out = path.with_name("scs.npz")
    call = f"run_scs({str(path)!r}, {tol}, {limit}, {str(out)!r})"
    run = process.measure([sys.executable, "-c", f"from bench.sdpa_peers import run_scs; {call}"], limit)

    def read() -> tuple[Blocks, np.ndarray]:
        stored = np.load(out)
        Y = judge.zeros()
        for block, start in zip(Y, stored["starts"], strict=True):
            places = np.triu_indices(len(block)) if block.ndim == 2 else (np.arange(block.size),)
            scales = np.where(places[0] == places[-1], 1, 2**0.5)
            block[places] = stored["y"][start : start + scales.size] / scales
        return Y, stored["x"]

    return _judged(run, judge, read)


def _lorads(path: Path, judge: Judge, limit: float, tol: float) -> Result:
    """It writes no answer, so it is judged by the DIMACS errors that it prints."""
    run = process.measure([peers.find_lorads(), path, "--phase2Tol", tol], limit)
    errors = re.findall(r"[123]\.(?:Constraint Viol|Dual Infeas|Primal Dual Gap).*: *(\S+)", run.output)[-3:]
    if run.failure or not errors:
        return Result(run.seconds, run.megabytes)
    return Result(run.seconds, run.megabytes, error=float(np.max(np.array(errors, float))))


RIVALS = {
    "CSDP": (lambda: shutil.which("csdp"), _csdp),
    "SDPA": (lambda: shutil.which("sdpa"), _sdpa),
    "SCS": (lambda: importlib.util.find_spec("scs"), _scs),
    "LoRADS": (peers.find_lorads, _lorads),
}


def _at_its_best(peer: Callable[..., Result], path: Path, judge: Judge, limit: float) -> Result:
    for share in _ASKED_SHARES:
        result = peer(path, judge, limit, share * _TOL)
        if result.is_solved(limit) or result.error == math.inf:
            break
    return result


def _cell(result: Result, limit: float) -> str:
    if result.is_solved(limit):
        return f"{result.seconds:.1f}"
    return "-" if result.error == math.inf else f"({result.error:.0e})"


def _shifted_mean(results: list[Result], limit: float) -> float:
    """A file that is not solved counts as the limit."""
    seconds = (result.seconds if result.is_solved(limit) else limit for result in results)
    return statistics.geometric_mean(each + _SHIFT for each in seconds) - _SHIFT


def _is_wrong(result: Result, published: str) -> bool:
    if result.claim is None:
        return False
    reference = float(published or "nan")
    allowed = _ALLOWANCE * _TOL * (1 + abs(reference))
    is_false_bound = (result.claim["bound"] or math.inf) < reference - 1e-5 * (1 + abs(reference))
    is_off = result.error > _ALLOWANCE * _TOL or abs(result.value - reference) > allowed
    status = result.claim["status"]
    return is_false_bound or status in ("infeasible", "unbounded") or (status == "solved" and is_off)


def files(options: argparse.Namespace, report: Report) -> None:
    folder = options.data.parent / "cases" / "hard"
    if not folder.is_dir():
        report.target(False, f"the files need {folder}; see --data")
        return
    rows = [line.split("\t") for line in (folder / "reference.tsv").read_text().splitlines()[1:]]
    cases = {row[0]: (folder / f"{row[0]}.dat-s.xz", row[3]) for row in rows}
    cases["thetaG51"] = options.data / "sdplib" / "thetaG51.dat-s", "349"
    rivals = {name: run for name, (find, run) in RIVALS.items() if name in options.peers and find()}
    limit = options.given_timeout or _SECONDS
    title = f"Whole commands at {_TOL:g} in seconds, with an empty cache and a limit of {limit:g} s for each"
    report.table(title, "file", "jaxsdp", "value", "proved", "error", "GB", *rivals)

    results: dict[str, dict[str, Result]] = {name: {} for name in ("jaxsdp", *rivals)}
    for name, (source, _) in cases.items():
        if options.only and name not in options.only:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, f"{name}.dat-s")
            path.write_bytes(
                lzma.decompress(source.read_bytes()) if source.suffix == ".xz" else source.read_bytes()
            )
            judge = Judge(path)
            ours = results["jaxsdp"][name] = _ours(path, judge, limit)
            for rival, run in rivals.items():
                results[rival][name] = _at_its_best(run, path, judge, limit)
        proved = "yes" if ours.claim and ours.claim["bound"] is not None else "no"
        figures = (f"{ours.value:.7g}", proved, f"{ours.error:.0e}", f"{ours.megabytes / 1000:.1f}")
        report.row(name, _cell(ours, limit), *figures, *(_cell(results[r][name], limit) for r in rivals))
    _file_targets(results, {name: published for name, (_, published) in cases.items()}, limit, report)


def _file_targets(
    results: dict[str, dict[str, Result]], published: dict[str, str], limit: float, report: Report
) -> None:
    ours = results["jaxsdp"]
    wrong = [name for name, result in ours.items() if _is_wrong(result, published[name])]
    report.target(not wrong, f"no wrong value, bound or verdict: {', '.join(wrong) or 'none'}")
    for name, seconds in (*((name, _QUICK_SECONDS) for name in _QUICK), ("thetaG51", _SECONDS)):
        if name in ours and seconds <= limit:
            report.target(ours[name].is_solved(seconds), f"{name} within {seconds} s")

    runs = {solver: [r for name, r in each.items() if name != "thetaG51"] for solver, each in results.items()}
    solved = sum(result.is_solved(_SECONDS) for result in runs["jaxsdp"])
    if len(ours) == len(published) and limit >= _SECONDS:
        report.target(
            solved >= _LEAST_SOLVED, f"{_LEAST_SOLVED} files within {_SECONDS} s and 4 GB: {solved}"
        )
    if len(runs) > 1 and runs["jaxsdp"]:
        counts = {solver: sum(result.is_solved(limit) for result in each) for solver, each in runs.items()}
        means = {solver: round(_shifted_mean(each, limit), 1) for solver, each in runs.items()}
        report.table(f"The {len(runs['jaxsdp'])} files besides thetaG51", "", *runs)
        report.row(f"solved in {limit:g} s", *counts.values())
        report.row(f"geometric mean of the seconds, shifted by {_SHIFT}", *means.values())
        report.target(counts["jaxsdp"] == max(counts.values()), f"the most files in {limit:g} s: {counts}")
        report.target(means["jaxsdp"] == min(means.values()), f"the least shifted geometric mean: {means}")


def run_model(source: str, call: str, limit: float) -> dict[str, Any]:
    """Each solver's second call, so that CVXPY's own work is cached for both."""
    import cvxpy

    from jaxsdp.cvxpy import JaxSDP

    name, argument = call.removesuffix(")").split("(")
    build = runpy.run_path(source)[name]
    solvers: dict[str, dict[str, Any]] = {
        "jaxsdp": {"solver": JaxSDP(tol=_MODEL_TOL, time_limit=limit)},
        "SCS": {"solver": cvxpy.SCS, "eps": _MODEL_TOL, "time_limit_secs": limit, "warm_start": False},
    }
    found = {}
    for solver, options in solvers.items():
        problem = build(*map(int, argument.split()))
        seconds = []
        if solver == "SCS":
            problem.get_problem_data(cvxpy.SCS)
        for _ in range(1 if solver == "SCS" else 2):
            began = time.perf_counter()
            problem.solve(**options)
            seconds.append(time.perf_counter() - began)
        found[solver] = {"status": problem.status, "value": problem.value, "seconds": seconds}
    return found


def models(options: argparse.Namespace, report: Report) -> None:
    source = options.data.parent / "cases" / "models.py"
    if not source.exists():
        report.target(False, f"the models need {source}; see --data")
        return
    columns = ("model", "status", "value", "first call s", "second call s", "SCS", "SCS's value", "SCS s")
    report.table(f"Through CVXPY, at {_MODEL_TOL:g}", *columns)
    ratios = []
    wrong = []
    for call, reference in _MODELS.items():
        if options.only and call not in options.only:
            continue
        found = process.call(run_model, str(source), call, options.timeout)[0]
        ours, scs = found["jaxsdp"], found["SCS"]
        times = (f"{seconds:.2f}" for seconds in ours["seconds"])
        report.row(
            call,
            ours["status"],
            f"{ours['value']:.9g}",
            *times,
            scs["status"],
            f"{scs['value']:.9g}",
            f"{scs['seconds'][0]:.2f}",
        )
        ratios.append(ours["seconds"][-1] / scs["seconds"][0])
        if ours["status"] != "optimal" or abs(ours["value"] / (reference or scs["value"]) - 1) > 1e-5:
            wrong.append(call)
    report.target(not wrong, f"every model is right: all but {', '.join(wrong) or 'none'}")
    mean = statistics.geometric_mean(ratios)
    report.target(
        mean <= 1, f"a second call is as fast as SCS, as a geometric mean: {mean:.2f} times its time"
    )


PARTS = {"files": files, "models": models}
DEFAULT = ["files", "models"]
QUICK: list[str] = []
