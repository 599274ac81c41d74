"""Run the benchmarks. The exit code is 1 if a target is missed. Run nothing else meanwhile."""

import argparse
import sys
from pathlib import Path
from types import ModuleType

from bench import (
    batches,
    cgal,
    conic,
    fallbacks,
    first_call,
    gpu,
    gradients,
    hard,
    headline,
    large,
    layers,
    maxcut,
    phase,
    qap,
    reading,
    sdplib,
    structure,
    training,
    verdicts,
)
from bench.peers import PEERS
from bench.process import ROOT
from bench.report import Report, machine

SUITES = {
    suite.__name__.removeprefix("bench."): suite
    for suite in (
        headline,
        maxcut,
        first_call,
        batches,
        cgal,
        conic,
        phase,
        sdplib,
        hard,
        large,
        fallbacks,
        verdicts,
        layers,
        training,
        gradients,
        gpu,
        structure,
        qap,
        reading,
    )
}
_FINDERS = {peer.name: peer.find for peer in PEERS} | {name: find for name, (find, _) in hard.RIVALS.items()}
_NEEDS = {
    **dict.fromkeys(
        (
            headline.table,
            gpu.waits,
            maxcut.speed,
            maxcut.gset,
            first_call.commands,
            maxcut.quality,
            cgal.speed,
            structure.projections,
        ),
        "gset",
    ),
    sdplib.files: "sdplib",
    structure.formulas: "cnf",
    qap.instances: "qaplib",
    qap.bounds: "qaplib",
    qap.large: "tsplib",
}


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(
        f"{name}: {suite.__doc__}\n  parts: {' '.join(suite.PARTS)}" for name, suite in SUITES.items()
    )
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog=listing,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    add, names = parser.add_argument, list(_FINDERS)
    add("suite", nargs="?", choices=SUITES, help="default: a quick run of all")
    add("--parts", nargs="+", metavar="PART", help="of that suite; by default its main ones")
    add("--full", action="store_true", help="run every part")
    add("--peers", nargs="*", choices=names, default=names, help="default: all that are found")
    add(
        "--timeout",
        type=float,
        help="seconds for a peer (default: 60; in a quick run, 5); in large, hard and planar, for jaxsdp too",
    )
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="holds the public instances")
    add(
        "--only",
        nargs="+",
        metavar="NAME",
        help="instances of sdplib, hard, large, qap and scale (default: all)",
    )
    add("--plot", type=Path, help="where headline stores its picture")
    add("--time-limit", type=float, help="for qap (default: 60; in a quick run, 5)")
    add(
        "--trials",
        type=int,
        help="of the parts that draw random instances",
    )
    return parser


def _part_names(suite: ModuleType, options: argparse.Namespace) -> list[str]:
    """A suite that is run alone may have DEFAULT parts, which take too long for a quick run of all."""
    if options.parts or options.full:
        return options.parts or list(suite.PARTS)
    return getattr(suite, "DEFAULT", suite.QUICK) if options.suite else suite.QUICK


def main() -> int:
    options = (parser := _parser()).parse_args()
    options.data = options.data.resolve()
    if options.parts and not (options.suite and set(options.parts) <= set(SUITES[options.suite].PARTS)):
        parser.error("--parts needs a suite, and the names of its parts")
    is_quick = not (options.suite or options.full)
    options.given_timeout = options.timeout
    options.timeout, options.time_limit = (
        given or (5 if is_quick else 60) for given in (options.timeout, options.time_limit)
    )
    options.only = options.only or (sdplib.SAMPLE if is_quick else None)
    suites = [SUITES[options.suite]] if options.suite else SUITES.values()
    parts = [suite.PARTS[name] for suite in suites for name in _part_names(suite, options)]

    print(machine())
    peers = (f"{name} {'found' if find() else 'missing'}" for name, find in _FINDERS.items())
    print("Peers:", ", ".join(peers))
    report = Report()
    for part in parts:
        if part in _NEEDS and not (options.data / _NEEDS[part]).is_dir():
            report.target(
                False, f"{part.__module__}.{part.__name__} needs {options.data / _NEEDS[part]}; see --data"
            )
        else:
            part(options, report)
    return 1 if report.missed else 0


sys.exit(main())
