"""Each fallback of the plan, on problems that need it: with it, and with it switched off."""

import argparse
import importlib
import itertools
import runpy
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from bench import process
from bench.dimacs import Judge
from bench.report import Report
from jaxsdp import operators, problems, simulate
from jaxsdp.driver import plan

_SECONDS = 120
# A fallback is missed if a problem is lost without it, or takes this many times as long.
_SLOWER = 1.5
_JUDGED_ERROR = 3e-4
_SECOND_FORM = "second form"
# Files under the folder above --data, which if `judged` must pass the DIMACS test too; CVXPY models of its
# cases/models.py; seeds of `_few_masks`; and orders of `_box`.
_CASES = {
    "trial of ADMM": ["cases/hard/copo23.dat-s.xz"],
    "trial of LowRank": ["box:1500"],
    "no reduction": ["judged:cases/hard/rose13.dat-s.xz"],
    "rescue of a fit": ["masks:2"],
    _SECOND_FORM: ["model:lyapunov_cascade"],
}


def _few_masks(seed: int) -> jaxsdp.Problem:
    """Three masks, with which a fit of rank one is often trapped."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=100) + 1j * rng.normal(size=100)
    operator = operators.coded_diffraction(simulate.masks(3, signal.shape, seed=seed))
    return problems.phase_retrieval(operator, simulate.intensities(operator, signal))


def _box(n: int) -> jaxsdp.Problem:
    """A sparse cost, with limits on the diagonal of X."""
    upper = scipy.sparse.random_array((n, n), density=3 / n, rng=0)
    return jaxsdp.sdp(upper + upper.T, operators.diagonal(n), jaxsdp.Interval(0.5, 1.0))


def _is_solved(folder: str, case: str, limit: float) -> bool:
    kind, _, name = case.partition(":")
    if kind == "model":
        import cvxpy

        from jaxsdp.cvxpy import JaxSDP

        model = runpy.run_path(f"{folder}/cases/models.py")[name]()
        try:
            model.solve(solver=JaxSDP(time_limit=limit))
        except cvxpy.SolverError:
            return False
        return bool(model.status == cvxpy.OPTIMAL)
    makers = {"masks": _few_masks, "box": _box}
    problem = makers[kind](int(name)) if kind in makers else jaxsdp.io.read_sdpa(Path(folder, name or case))
    solution = jaxsdp.solve(problem, time_limit=limit)
    if kind != "judged" or not solution.solved:
        return bool(solution.solved)
    Y = solution.matrix()
    blocks = list(map(np.asarray, Y if isinstance(Y, tuple) else [Y]))
    return Judge(Path(folder, name)).judged(blocks, np.asarray(solution.y))[1] <= _JUDGED_ERROR


def _switch_off(fallback: str) -> None:
    def replace(module: object, name: str, change: Callable[..., object]) -> None:
        whole = getattr(module, name)
        mock.patch.object(module, name, lambda *arguments: change(whole(*arguments))).start()

    if fallback == _SECOND_FORM:
        replace(importlib.import_module("jaxsdp.conic.plan"), "forms", lambda each: itertools.islice(each, 1))
    else:
        replace(plan, "attempts", lambda attempts: [each for each in attempts if each.name != fallback])


def run(folder: str, case: str, without: str | None, limit: float) -> tuple[bool, float]:
    """Whether it is solved, and the seconds with compiling."""
    jax.config.update("jax_enable_x64", True)
    if without is not None:
        _switch_off(without)
    began = time.perf_counter()
    return _is_solved(folder, case, limit), time.perf_counter() - began


def switches(options: argparse.Namespace, report: Report) -> None:
    folder = str(options.data.parent)
    if not Path(folder, "cases").is_dir():
        report.target(False, f"the fallbacks need {folder}/cases; see --data")
        return
    report.table("Seconds with an empty cache; a dash is no solution", "fallback", "case", "with", "without")
    missed = dict.fromkeys((name for name in _CASES if not options.only or name in options.only), False)
    for fallback in missed:
        for case in _CASES[fallback]:
            solved, seconds = process.call(run, folder, case, None, _SECONDS)[0]
            solved_without, seconds_without = process.call(run, folder, case, fallback, _SECONDS)[0]
            cells = f"{seconds:.1f}" if solved else "-", f"{seconds_without:.1f}" if solved_without else "-"
            report.row(fallback, Path(case).name, *cells)
            missed[fallback] |= solved and (not solved_without or seconds_without > _SLOWER * seconds)
    for fallback, is_missed in missed.items():
        report.target(is_missed, f"without '{fallback}', a problem is lost or {_SLOWER} times slower")


PARTS = {"switches": switches}
DEFAULT = ["switches"]
QUICK: list[str] = []
