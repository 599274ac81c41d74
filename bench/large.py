"""Large structured problems: pose graphs, bisection and matrix completion, beside SDPLR and LoRADS."""

import argparse
import contextlib
import json
import lzma
import math
import statistics
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from bench import large_peers, large_run, process
from bench.large_peers import TOL
from bench.report import Report

# jaxsdp's time limits without --timeout: that of the slowest target, and one for a million rows.
_SECONDS = 120
_SCALING_SECONDS = 600
# The time limit is heeded only between steps, so a process is killed this much later.
_GRACE_SECONDS = 30
_TIMING = "Whole processes with an empty cache, less making the raw data"


class Case(NamedTuple):
    function: str | None  # of cases/large.py; None for an SDPA file
    arguments: tuple[object, ...] = ()
    reference: float = math.nan


_POSE_GRAPHS = {"CSAIL": 31.7037, "sphere2500": 1687.01, "parking-garage": 1.26252}
_COMPLETIONS = {f"completion-{n}": n for n in (10_000, 100_000, 1_000_000)}
_CASES = {
    **{name: Case("pose_graph", (name,), value) for name, value in _POSE_GRAPHS.items()},
    **{name: Case("completion", (n,)) for name, n in _COMPLETIONS.items()},
    "PGPgiantcompo": Case("bisection", ("PGPgiantcompo",), 178.72),
    "sensors": Case("sensors"),
    "300_ieee": Case("power_flow", ("300_ieee",)),
    "G40_mb": Case(None, reference=2864.323),  # by SDPLR
    "1dc.1024": Case(None),
    "thetaG51": Case(None),
}


class Target(NamedTuple):
    seconds: float
    is_proved: bool = False
    error: float = TOL  # of the objective, where there is a reference
    gigabytes: float = math.inf
    compiled: float = math.inf


_TARGETS = {
    "CSAIL": Target(20, is_proved=True, compiled=1),
    "sphere2500": Target(20, is_proved=True),
    "parking-garage": Target(20, is_proved=True),
    "PGPgiantcompo": Target(20, is_proved=True, error=10 * TOL),  # its reference is approximate
    "completion-100000": Target(60, gigabytes=2),
    "G40_mb": Target(120),
    "1dc.1024": Target(120),
}
_REPORTED = ("sensors", "300_ieee", "thetaG51")
_COMPARED = (*_POSE_GRAPHS, "G40_mb", "completion-10000", "PGPgiantcompo")


class Instance(NamedTuple):
    """A case whose data lie in a scratch folder."""

    name: str
    path: Path
    reference: float


class Result(NamedTuple):
    status: str
    seconds: float
    gigabytes: float
    objective: float = math.nan
    bound: float = math.nan
    gap: float = math.nan
    error: float = math.nan  # of the objective, relative to the reference
    compiled: float = math.nan
    entry_error: float = math.nan


def _source(name: str, data: Path) -> Path:
    if _CASES[name].function:
        return data.parent / "cases" / "large.py"
    plain = data / "sdplib" / f"{name}.dat-s"
    return plain if plain.exists() else data.parent / "cases" / "hard" / f"{name}.dat-s.xz"


@contextlib.contextmanager
def _prepared(name: str, source: Path) -> Iterator[Instance]:
    function, arguments, reference = _CASES[name]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "case.pickle" if function else "case.dat-s")
        if function:
            own = process.call(large_run.record, str(source), function, arguments, str(path))[0]
            reference = own if math.isfinite(own) else reference
        else:
            content = source.read_bytes()
            path.write_bytes(lzma.decompress(content) if source.suffix == ".xz" else content)
        yield Instance(name, path, reference)


def _instances(names: Iterable[str], options: argparse.Namespace) -> Iterator[Instance]:
    """Each one's folder lasts until the next is asked for."""
    for name in names:
        if options.only and name not in options.only:
            continue
        source = _source(name, options.data)
        if not source.exists():
            print(f"skipped: {name} needs {source}; see --data")
            continue
        with _prepared(name, source) as instance:
            yield instance


def _ours(instance: Instance, limit: float, repeats: bool = False) -> Result:
    call = f"solve({str(instance.path)!r}, {limit}, {repeats})"
    code = f"import json; from bench.large_run import solve; print(json.dumps({call}))"
    timeout = limit * (1 + repeats) + _GRACE_SECONDS
    cache = instance.path.with_name("cache")
    run = process.measure([sys.executable, "-c", code], timeout, XDG_CACHE_HOME=str(cache))
    gigabytes = run.megabytes / 1000
    if run.failure:
        return Result(run.failure, run.seconds, gigabytes)
    found = json.loads(run.output.splitlines()[-1])
    seconds = run.seconds - found.pop("afterwards")
    error = abs(found["objective"] / instance.reference - 1)
    return Result(seconds=seconds, gigabytes=gigabytes, error=error, **found)


def _figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else f"{value:{form}}"


def _table(
    title: str, names: Iterable[str], limit: float, options: argparse.Namespace, report: Report
) -> dict[str, Result]:
    forms = {
        "objective": ("objective", ".7g"),
        "bound": ("bound", ".7g"),
        "gap": ("gap", ".1e"),
        "error": ("value's error", ".1e"),
        "seconds": ("s", ".1f"),
        "gigabytes": ("peak GB", ".2f"),
        "compiled": ("compiled s", ".2f"),
        "entry_error": ("entries' error", ".1e"),
    }
    columns = (column for column, _ in forms.values())
    report.table(f"{title}. {_TIMING}, with a limit of {limit:g} s", "case", "status", *columns)
    results = {}
    for instance in _instances(names, options):
        result = results[instance.name] = _ours(instance, limit, repeats=instance.name in _POSE_GRAPHS)
        figures = (_figure(getattr(result, field), form) for field, (_, form) in forms.items())
        report.row(instance.name, result.status, *figures)
    return results


def _demands(target: Target, result: Result) -> dict[str, bool]:
    demands = {f"solved within {target.seconds:g} s": _is_solved(result, target.seconds)}
    if target.is_proved:
        demands[f"proved to {TOL:g}"] = math.isfinite(result.bound) and result.gap <= TOL
    if not math.isnan(result.error):
        demands[f"the value to {target.error:g}"] = result.error <= target.error
    if math.isfinite(target.gigabytes):
        demands[f"within {target.gigabytes:g} GB"] = result.gigabytes <= target.gigabytes
    if math.isfinite(target.compiled):
        demands[f"within {target.compiled:g} s compiled"] = result.compiled <= target.compiled
    return demands


def _is_solved(result: Result, seconds: float) -> bool:
    return result.status == "solved" and result.seconds <= seconds


def targets(options: argparse.Namespace, report: Report) -> None:
    results = _table("Targets", _TARGETS, options.given_timeout or _SECONDS, options, report)
    for name, result in results.items():
        demands = _demands(_TARGETS[name], result)
        words = (text if is_met else f"NOT {text}" for text, is_met in demands.items())
        report.target(all(demands.values()), f"{name}: {', '.join(words)}")


def scaling(options: argparse.Namespace, report: Report) -> None:
    _table("Completion by order", _COMPLETIONS, options.given_timeout or _SCALING_SECONDS, options, report)


def reported(options: argparse.Namespace, report: Report) -> None:
    _table("Cases with no target", _REPORTED, options.given_timeout or _SECONDS, options, report)


def _file_for_peers(instance: Instance) -> Path:
    function = _CASES[instance.name].function
    if function == "bisection":
        return large_peers.write_bisection(instance.path)
    path = instance.path.with_suffix(".dat-s")
    if function:
        process.call(large_run.write_sdpa, str(instance.path), str(path))
    return path


def beside_peers(options: argparse.Namespace, report: Report) -> None:
    limit = options.timeout
    rivals = [peer for peer in large_peers.RIVALS if peer.name in options.peers and peer.find()]
    title = (
        f"{_TIMING}, in s, to a value and an infeasibility of {TOL:g}. "
        f"A run in brackets did not finish, and counts as the limit of {limit:g} s"
    )
    report.table(title, "case", "jaxsdp", *(peer.name for peer in rivals))
    pairs: dict[str, list[tuple[float, float]]] = {peer.name: [] for peer in rivals}
    for instance in _instances(_COMPARED, options):
        result = _ours(instance, limit)
        is_finished = _is_solved(result, limit) and result.error <= TOL
        ours = result.seconds if is_finished else limit
        unfinished = f"({result.status}, {result.seconds:.1f} s, error {_figure(result.error, '.0e')})"
        cells = [f"{ours:.1f}" if is_finished else unfinished]
        path = _file_for_peers(instance) if rivals else instance.path
        for peer in rivals:
            if not large_peers.can_read(peer, path):
                cells.append("skipped: its format has no rank-one constraint")
                continue
            answer = large_peers.at_its_best(peer, path, instance.reference, limit)
            pairs[peer.name].append((ours, answer.seconds if answer.is_finished else limit))
            cells.append(str(answer))
        report.row(instance.name, *cells)

    for name, times in pairs.items():
        if times:
            ours, theirs = map(statistics.geometric_mean, zip(*times, strict=True))
            text = f"faster than {name}, as a geometric mean over {len(times)} of the cases"
            report.target(ours < theirs, f"{text}: {ours:.1f} s against {theirs:.1f} s")


PARTS = {"targets": targets, "scaling": scaling, "reported": reported, "peers": beside_peers}
DEFAULT = ["targets"]
QUICK: list[str] = []
