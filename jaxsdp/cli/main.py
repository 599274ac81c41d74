"""Arguments and exit codes. Nothing heavy is imported until the arguments are known to be good."""

import argparse
import gc
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jaxsdp

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
SOLVERS = {
    "auto": "LowRank",
    "low-rank": "LowRank",
    "cgal": "SketchyCGAL",
    "frank-wolfe": "FrankWolfe",
    "conic-descent": "ConicDescent",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: {message} (see --help)\n")


def launch() -> NoReturn:
    """Run the command as a process of its own."""
    # Importing JAX and tracing make many objects and little garbage. Looking for it, as they are made
    # and again at exit, would take a fifth of a small run.
    gc.set_threshold(1_000_000)
    code = main()
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        from jaxsdp.cli import maxcut

        return maxcut.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it again at exit
        return _PIPE_CLOSED
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except ValueError as error:
        message = str(error)
    except MemoryError:
        message = "there is not enough memory for this problem"
    except KeyboardInterrupt:
        print("jaxsdp: interrupted; --time-limit stops a run and keeps its answer", file=sys.stderr)
        return _INTERRUPTED
    print(f"jaxsdp: {message}", file=sys.stderr)
    return _BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working whenever a new flag shared their prefix.
    parser = _Parser(
        prog="jaxsdp",
        description="Solve large semidefinite programs, with a bound that you can check.",
        epilog="Exit code 0: solved. 1: another status, with the results still written. 2: bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxsdp {jaxsdp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _add_options(added)
        return added

    command("demo", "bound and round the maximum cut of a generated graph")
    maxcut = command("maxcut", "bound and round the maximum cut of a graph in a file")
    maxcut.add_argument("file", metavar="FILE", type=Path, help="a Gset or Matrix Market file")
    maxcut.add_argument("--format", choices=["gset", "mtx"], help="default: told from the file")
    return parser


def _add_options(command: argparse.ArgumentParser) -> None:
    positive = _checked(float, lambda x: 0 < x < math.inf, "a positive number")
    seconds = _checked(float, lambda x: x >= 0, "a number of seconds")
    natural = _checked(int, lambda x: 0 <= x < 2**63, "a whole number, 0 or more")
    add = command.add_argument
    add("--solver", choices=list(SOLVERS), default="auto", help="default: auto")
    add("--tol", type=positive, default=1e-4, help="the relative gap to prove (default: 1e-4)")
    add("--rank", type=natural, metavar="R", help="the starting rank, or the size of the sketch")
    add("--max-steps", type=natural, metavar="N", help="stop after this many steps")
    add("--time-limit", type=seconds, metavar="SECONDS", help="stop solving after this long, then round")
    add("--seed", type=natural, default=0, metavar="N", help="for every random choice (default: 0)")
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--out", type=_ending(".npz"), metavar="FILE.npz", help="store the multipliers, factor and cut")
    add("--plot", type=_ending(".png", ".svg", ".pdf"), metavar="FILE.png", help="draw the convergence")


def _checked(kind: type, accept: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def convert(word: str) -> float:
        try:
            if accept(value := kind(word)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {word!r}")

    return convert


def _ending(*endings: str) -> Callable[[str], Path]:
    def convert(word: str) -> Path:
        if Path(word).suffix.lower() not in endings:
            raise argparse.ArgumentTypeError(f"the name must end in {' or '.join(endings)}, unlike {word!r}")
        return Path(word)

    return convert
