"""Run the benchmarks. The exit code is 1 if a target is missed. Run nothing else meanwhile."""

import argparse
import sys
from pathlib import Path

from bench import cgal, conic, layers, maxcut, phase, qap, reading, sdplib, structure
from bench.peers import PEERS
from bench.process import ROOT
from bench.report import Report, machine

SUITES = {
    suite.__name__.removeprefix("bench."): suite
    for suite in (maxcut, cgal, conic, phase, sdplib, layers, structure, qap, reading)
}
_NEEDS = dict.fromkeys((maxcut.speed, maxcut.command, maxcut.quality, cgal.speed), "gset") | {
    sdplib.files: "sdplib",
    structure.projections: "gset",
    structure.formulas: "cnf",
    qap.instances: "qaplib",
    qap.large: "tsplib",
}


def main() -> int:
    names = [peer.name for peer in PEERS]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    suites = parser.add_subparsers(dest="suite", required=True)
    for name, suite in SUITES.items():
        add = suites.add_parser(name, help=suite.__doc__).add_argument
        add(
            "--parts",
            nargs="+",
            choices=suite.PARTS,
            default=suite.QUICK,
            help=f"default: {' '.join(suite.QUICK)}",
        )
        add("--peers", nargs="*", choices=names, default=names, help="default: all that are found")
        add("--timeout", type=float, default=60, help="seconds allowed to a peer (default: 60)")
        add(
            "--data",
            type=Path,
            default=ROOT.parent / "shared" / "data",
            help="holds the public instances",
        )
    for name in ("sdplib", "qap"):
        suites.choices[name].add_argument("--only", nargs="+", metavar="NAME", help="default: every file")
    suites.choices["qap"].add_argument("--time-limit", type=float, default=60, help="default: 60")
    suites.choices["structure"].add_argument("--trials", type=int, default=10, help="formulas (default: 10)")
    options = parser.parse_args()
    options.data = options.data.resolve()
    parts = [SUITES[options.suite].PARTS[part] for part in options.parts]
    for folder in {_NEEDS[part] for part in parts if part in _NEEDS}:
        if not (options.data / folder).is_dir():
            parser.error(f"there is no folder {folder} in {options.data}; say where the data are with --data")

    print(machine())
    report = Report()
    for part in parts:
        part(options, report)
    return 1 if report.missed else 0


sys.exit(main())
