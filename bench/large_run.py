"""The two processes of a large case: one makes its raw data, and the other is timed.

The first runs the case with a stand-in for jaxsdp, which records the calls and their arrays. The second makes
those calls and solves. This module is imported by the timed process, so it imports little.
"""

import dataclasses
import math
import operator
import pickle
import runpy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxsdp

# A completed matrix is compared with the true one at this many random places.
_SAMPLED_ENTRIES = 100_000


@dataclasses.dataclass(frozen=True)
class Call:
    name: str  # within jaxsdp, such as "operators.entries"
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class _Recorder:
    prefix: str

    def __getattr__(self, name: str) -> Callable[..., Call]:
        return lambda *arguments, **keywords: Call(self.prefix + name, arguments, keywords)


def _replayed(value: Any) -> Any:
    if not isinstance(value, Call):
        return value
    keywords = {name: _replayed(each) for name, each in value.keywords.items()}
    return operator.attrgetter(value.name)(jaxsdp)(*map(_replayed, value.arguments), **keywords)


def _truth(path: str) -> Path:
    return Path(path).with_name("truth.npz")


def _gram_entries(factor: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.einsum("kr,kr->k", factor[places[0]], factor[places[1]])


def record(source: str, function: str, arguments: list[Any], path: str) -> float:
    """Save a case's calls. Returns its optimal value if the case itself gives one, and otherwise NaN."""
    build = runpy.run_path(source)[function]
    build.__globals__.update(jaxsdp=_Recorder(""), operators=_Recorder("operators."))
    built = build(*arguments)
    call, factor = built if isinstance(built, tuple) else (built, None)
    with open(path, "wb") as file:
        pickle.dump(call, file, pickle.HIGHEST_PROTOCOL)
    if function != "completion":
        return math.nan
    places = np.random.default_rng(1).integers(len(factor), size=(2, _SAMPLED_ENTRIES))
    np.savez(_truth(path), places=places, values=_gram_entries(factor, places))
    return float(np.sum(factor**2))


def recorded(path: str | Path) -> Call:
    with open(path, "rb") as file:
        return pickle.load(file)


def _problem(path: str) -> "jaxsdp.Problem":
    import jax

    jax.config.update("jax_enable_x64", True)
    return jaxsdp.io.read_sdpa(path) if path.endswith(".dat-s") else _replayed(recorded(path))


def write_sdpa(path: str, out: str) -> None:
    jaxsdp.io.write_sdpa(out, _problem(path))


def solve(path: str, limit: float, repeats: bool) -> dict[str, Any]:
    """`afterwards` is the seconds spent once the first answer was known, which are not to be counted."""
    problem = _problem(path)
    solution = jaxsdp.solve(problem, time_limit=limit)
    found: dict[str, Any] = {name: float(getattr(solution, name)) for name in ("objective", "bound", "gap")}
    found["status"] = str(solution.status)

    answered = time.perf_counter()
    if repeats and solution.solved and jaxsdp.solve(problem, time_limit=limit).solved:
        found["compiled"] = time.perf_counter() - answered
    if _truth(path).exists() and solution.factor is not None:
        truth = np.load(_truth(path))
        misfit = _gram_entries(np.asarray(solution.factor), truth["places"]) - truth["values"]
        found["entry_error"] = float(np.linalg.norm(misfit) / np.linalg.norm(truth["values"]))
    return {**found, "afterwards": time.perf_counter() - answered}
