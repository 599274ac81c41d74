"""Run the benchmarks. The exit code is 1 if a target is missed. Run nothing else meanwhile."""

import argparse
import sys
from pathlib import Path

from bench import cgal, conic, maxcut, phase
from bench.peers import PEERS
from bench.process import ROOT
from bench.report import Report, machine

SUITES = {"maxcut": maxcut, "cgal": cgal, "conic": conic, "phase": phase}
_NEED_GSET = {maxcut.speed, maxcut.command, maxcut.quality, cgal.speed}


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
            help="holds gset/ and graphs/biqmac/",
        )
    options = parser.parse_args()
    options.data = options.data.resolve()
    parts = [SUITES[options.suite].PARTS[part] for part in options.parts]
    if _NEED_GSET.intersection(parts) and not (options.data / "gset").is_dir():
        parser.error(f"there is no folder gset in {options.data}; say where the graphs are with --data")

    print(machine())
    report = Report()
    for part in parts:
        part(options, report)
    return 1 if report.missed else 0


sys.exit(main())
