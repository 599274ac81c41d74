"""CSDP and SCS on an SDPA file. Each returns its status, its value of tr(F₀ Y) and its seconds."""

import importlib.util
import math
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bench import process
from jaxsdp.io.conic import sdpa

_CSDP_STATUSES = {
    "SDP solved with": "partial",
    "SDP solved": "solved",
    "is primal inf": "infeasible",
    "is dual inf": "unbounded",
}


class Outcome(NamedTuple):
    status: str
    value: float = math.nan
    seconds: float = math.nan


def csdp(path: Path, tol: float, timeout: float) -> Outcome:
    """The whole process, stopping at the same tolerance as the others."""
    if shutil.which("csdp") is None:
        return Outcome("missing")
    run = run_csdp(path, tol, timeout)
    if run.failure:
        return Outcome("stopped", math.nan, run.seconds)
    value = re.findall(r"Primal objective value: (\S+)", run.output)
    status = next((status for words, status in _CSDP_STATUSES.items() if words in run.output), "failed")
    return Outcome(status, float(value[-1]) if value else math.nan, run.seconds)


def run_csdp(path: Path, tol: float, timeout: float, *out: Path) -> process.Run:
    # It reads its settings from the working folder, and ignores a line that is left out.
    script = 'printf "axtol=$1\\natytol=$1\\nobjtol=$1\\n" > param.csdp; shift; exec csdp "$@"'
    return process.measure(["sh", "-c", script, "sh", tol, path, *out], timeout, accept=tuple(range(10)))


def scs(path: Path, tol: float, timeout: float) -> Outcome:
    """Set-up and solve, without reading."""
    if importlib.util.find_spec("scs") is None:
        return Outcome("missing")
    return Outcome(*process.call(run_scs, str(path), tol, timeout)[0])


def run_scs(path: str, tol: float, timeout: float, out: str | None = None) -> Outcome:
    """`out` is a file for its answer, with the place at which each block starts."""
    import scs as solver

    blocks, c, matrix, rows, columns, values = sdpa.parse(path)
    orders = np.array(blocks)
    sizes = np.where(orders > 0, orders * (orders + 1) // 2, -orders)
    turn = np.argsort(orders > 0, kind="stable")  # scalars come first
    starts = np.empty_like(sizes)
    starts[turn] = np.cumsum(sizes[turn]) - sizes[turn]
    ends = np.cumsum(np.abs(orders))
    block = np.searchsorted(ends, rows, side="right")
    i, j = (index - (ends - np.abs(orders))[block] for index in (rows, columns))
    places = starts[block] + np.where(orders[block] > 0, i * orders[block] - i * (i + 1) // 2 + j, i)
    table = scipy.sparse.csc_matrix(
        (-values * np.where(i == j, 1, 2**0.5), (places, matrix)), (sizes.sum(), c.size + 1)
    )
    data = {"A": table[:, 1:], "b": table[:, 0].toarray().ravel(), "c": c}
    cone = {"l": int(-orders[orders < 0].sum()), "s": orders[orders > 0].tolist()}

    began = time.perf_counter()
    settings = {
        "eps_abs": tol,
        "eps_rel": tol,
        "max_iters": 10**9,
        "time_limit_secs": timeout,
        "verbose": False,
    }
    answer = solver.solve(data, cone, **settings)
    info = answer["info"]
    if out:
        np.savez(out, x=answer["x"], y=answer["y"], starts=starts)
    status = {1: "solved", -1: "infeasible", -2: "unbounded"}.get(info["status_val"], "stopped")
    return Outcome(status, info["dobj"], time.perf_counter() - began)
