"""Run the benchmarks. The exit code is 1 if a target is missed. Run nothing else meanwhile."""

import argparse
import sys
from pathlib import Path

from bench import maxcut
from bench.peers import PEERS
from bench.process import ROOT
from bench.report import Report, machine


def main() -> int:
    names = [peer.name for peer in PEERS]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("suite", choices=["maxcut"])
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=maxcut.PARTS,
        default=["speed", "command"],
        help="default: speed command",
    )
    parser.add_argument(
        "--peers", nargs="*", choices=names, default=names, help="default: all that are found"
    )
    parser.add_argument("--timeout", type=float, default=60, help="seconds allowed to a peer (default: 60)")
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="the folder that holds gset/ and graphs/biqmac/",
    )
    options = parser.parse_args()
    options.data = options.data.resolve()
    if set(options.parts) != {"scale"} and not (options.data / "gset").is_dir():
        parser.error(f"there is no folder gset in {options.data}; say where the graphs are with --data")

    print(machine())
    report = Report()
    for part in options.parts:
        maxcut.PARTS[part](options, report)
    return 1 if report.missed else 0


sys.exit(main())
