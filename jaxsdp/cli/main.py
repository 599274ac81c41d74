"""Arguments and exit codes. Nothing heavy is imported until the arguments are known to be good."""

import argparse
import contextlib
import gc
import importlib
import io
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jaxsdp
from jaxsdp.formats import GRAPH_FORMATS, QUBO_FORMATS

# Exit codes. The last two are the shell's, 128 plus the numbers of SIGINT and SIGPIPE.
_BAD_INPUT = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141
# Allocations between garbage collections. Importing JAX and tracing make many objects and little garbage.
# Looking for it, as they are made and again at exit, would take a fifth of a small run.
_GC_THRESHOLD = 1_000_000
_OUT_OF_MEMORY = ("RESOURCE_EXHAUSTED", "Out of memory", "OUT_OF_MEMORY", "ALLOC_FAILED", "bad_alloc")
SOLVERS = {
    "low-rank": "LowRank",
    "interior-point": "InteriorPoint",
    "admm": "ADMM",
    "cgal": "SketchyCGAL",
    "frank-wolfe": "FrankWolfe",
    "conic-descent": "ConicDescent",
    "mirror-prox": "MirrorProx",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: {message} (see --help)\n")


def launch() -> NoReturn:
    """Run the command as a process of its own."""
    gc.set_threshold(_GC_THRESHOLD)
    code = main()
    if any(thread.daemon for thread in threading.enumerate()):
        # An abandoned solve is still in compiled code, which Python cannot shut down around.
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(code)
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # its encoding may lack a letter of "Lovász"
    arguments = _parser().parse_args(argv)
    try:
        command = importlib.import_module(f"jaxsdp.cli.{arguments.module}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return command.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it again at exit
        return _PIPE_CLOSED
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (ValueError, MemoryError, RuntimeError) as error:
        if _is_out_of_memory(error):
            message = "there is not enough memory for this problem; try --precision 32 or a lower --rank"
        elif isinstance(error, ValueError):
            message = str(error)
        else:
            raise
    except KeyboardInterrupt:
        print("jaxsdp: interrupted before there was an answer to keep", file=sys.stderr)
        return _INTERRUPTED
    print(f"jaxsdp: {message}", file=sys.stderr)
    return _BAD_INPUT


def _is_out_of_memory(error: Exception) -> bool:
    """XLA raises a RuntimeError or a ValueError, which only its text tells from others."""
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY)


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working whenever a new flag shared their prefix.
    parser = _Parser(
        prog="jaxsdp",
        description="Solve large semidefinite programs, with a bound that you can check.",
        epilog=(
            "Exit code 0: solved or recovered. 1: another status, with the results "
            "still written. 2: bad input."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxsdp {jaxsdp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module)
        added.add_argument(
            "--seed", type=_NATURAL, default=0, metavar="N", help="for every random choice (default: 0)"
        )
        return added

    demo = command("demo", "maxcut", "bound and round the maximum cut of a generated graph")
    _add_options(demo, ".csv")

    maxcut = command("maxcut", "maxcut", "bound and round the maximum cut of a graph in a file")
    _add_graph(maxcut)

    _add_qubo(command("qubo", "qubo", "bound and round the least or the largest x'Qx over bits x"))

    theta = command("theta", "theta", "bound the stable sets of a graph by Lovász's theta, and find one")
    _add_graph(theta)
    theta.add_argument("--complement", action="store_true", help="bound the cliques instead")

    solve = command("solve", "solve", "solve the semidefinite program in an SDPA or SeDuMi file")
    _add_options(solve)
    _add_input(solve, "an SDPA file, sparse or dense, or SeDuMi's .mat", ("sdpa", "sedumi"))

    maxsat = command("maxsat", "maxsat", "bound and round MAX-2-SAT for a formula in a file")
    _add_options(maxsat, ".csv")
    _add_input(maxsat, "DIMACS CNF or WCNF", ("cnf", "wcnf"))

    qap = command("qap", "qap", "find a quadratic assignment or a tour, with a lower bound")
    _add_options(qap, ".csv")
    _add_input(qap, "QAPLIB or TSPLIB", ("qaplib", "tsplib"))
    qap.add_argument(
        "--relaxation",
        choices=["dnn", "sparse"],
        help="default: dnn, the doubly nonnegative one, where the size and the time limit allow it",
    )

    phase = command("phase", "phase", "recover a signal from the intensities in a file")
    _add_options(phase, ".tif", ".tiff")
    _add_phase(phase)

    simulate = command("simulate", "simulate", "make an input for the phase command from a picture")
    _add_simulate(simulate)
    return parser


def _add_qubo(command: argparse.ArgumentParser) -> None:
    _add_options(command, ".csv")
    _add_input(command, "a list of Biq Mac or the OR-Library, qbsolv's format, or a matrix", QUBO_FORMATS)
    sense = command.add_mutually_exclusive_group().add_argument
    sense("--maximize", action="store_const", const=True, help="the default for the OR-Library's files")
    sense("--minimize", dest="maximize", action="store_const", const=False, help="the default for all others")
    command.add_argument(
        "--instance", type=_COUNT, metavar="K", help="of a file that holds several (default: 1)"
    )
    command.add_argument(
        "--off-diagonal",
        choices=["once", "twice"],
        help="how often such an entry counts (default: twice in Biq Mac's lists of one triangle)",
    )


def _add_phase(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "file",
        metavar="FILE.npz",
        type=Path,
        help="the frames and their set-up; also MATLAB, HDF5, CXI, TIFF, or a folder of images",
    )
    add("--microscope", type=Path, metavar="FILE.toml", help="the instrument that took the frames")
    add(
        "--focus",
        metavar="LENGTH",
        help="for a near-field scan in a CXI file: from the focus to the sample, as 3.65mm",
    )
    _add_limits(command)
    add("--fit-pupil", action="store_true", help="fit the pupil too, and store it")
    add("--fit-probe", action="store_true", help="fit a scan's probe too, and store it")
    add("--probe-modes", type=_COUNT, metavar="K", help="fit a probe of K incoherent modes")
    add("--modes", type=_COUNT, default=1, metavar="K", help="the signal's incoherent modes (default: 1)")
    add(
        "--centred",
        action="store_true",
        help="the diffraction patterns have the zero frequency in the middle",
    )
    add("--real", action="store_true", help="the signal is real")
    add("--nonnegative", action="store_true", help="the signal is real and not negative")
    add("--form", choices=["fit", "trace"], help="default: fit, or trace with --solver cgal")
    add("--noise", choices=["gaussian", "poisson"], help="default: poisson for counts and for ptychography")
    weight = _checked(float, lambda x: 0 <= x < math.inf, "a number, 0 or more")
    add("--trace-weight", type=weight, default=0.0, metavar="W", help="on the trace of a fit (default: 0)")


def _add_simulate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="IMAGE", type=Path, help="the amplitude as a picture, or the signal as .npy")
    add("--out", type=_ending(".npz"), metavar="FILE.npz", required=True, help="where to store it")
    add(
        "--phase", type=Path, metavar="IMAGE", help="a picture of the phase, from 0 for black to pi for white"
    )
    add(
        "--setup", choices=["diffraction", "ptychography"], default="diffraction", help="default: diffraction"
    )
    add("--masks", type=_COUNT, default=12, metavar="L", help="for diffraction (default: 12)")
    add("--grid", type=_COUNT, default=15, metavar="K", help="K by K illuminations (default: 15)")
    add(
        "--frame",
        type=_COUNT,
        metavar="PIXELS",
        help="the side of a frame (default: a fifth of the picture's)",
    )
    add("--defocus", type=_FINITE, default=0.0, metavar="RADIANS", help="the pupil's phase at its rim")
    add("--snr", type=_FINITE, metavar="DB", help="add Gaussian noise")
    add("--photons", type=_POSITIVE, metavar="MEAN", help="count photons, this many in a mean pixel")


def _add_options(command: argparse.ArgumentParser, *endings: str) -> None:
    """Add what every solve takes, with further endings for --out."""
    seconds = _checked(float, lambda x: x >= 0, "a number of seconds")
    absolute = _checked(float, lambda x: 0 <= x < math.inf, "a number, 0 or more")
    add = command.add_argument
    add("--solver", choices=["auto", *SOLVERS], default="auto", help="default: auto")
    add("--tol", type=_POSITIVE, default=1e-4, help="the relative gap to prove (default: 1e-4)")
    add("--atol", type=absolute, help="an absolute error that also counts (default: rounding, near zero)")
    add("--rank", type=_NATURAL, metavar="R", help="the starting rank, or the size of the sketch")
    add("--max-steps", type=_NATURAL, metavar="N", help="stop after this many steps")
    add("--time-limit", type=seconds, metavar="SECONDS", help="stop solving after this long, then round")
    add(
        "--precision",
        type=int,
        choices=[32, 64],
        help="in bits (default: 64, or 32 on a TPU or if JAX_ENABLE_X64=0)",
    )
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    stored = "store the multipliers, factor and answer"
    if endings:
        stored += f"; or as {endings[0]}, the answer alone"
    add("--out", type=_ending(".npz", *endings), metavar="FILE.npz", help=stored)
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the solve now and then, and go on from it if it exists",
    )
    add("--plot", type=_ending(".png", ".svg", ".pdf"), metavar="FILE.png", help="draw the result")


def _add_graph(command: argparse.ArgumentParser) -> None:
    _add_options(command, ".csv")
    what = (
        "a graph: a table of edges, an adjacency matrix, or a format such as Gset, METIS, DIMACS or GraphML"
    )
    _add_input(command, what, GRAPH_FORMATS)
    command.add_argument(
        "--columns", metavar="FROM,TO[,WEIGHT]", help="of a table, by name or by position from 1"
    )
    command.add_argument(
        "--merge",
        choices=["sum", "max", "mean"],
        help="how to join the weights of an edge that is listed again",
    )


def _add_input(command: argparse.ArgumentParser, what: str, formats: Sequence[str]) -> None:
    add = command.add_argument
    add("file", metavar="FILE", type=Path, help=f"{what}; it may be compressed, or - for standard input")
    add("--format", choices=formats, help="default: told from the content")
    _add_limits(command)


def _add_limits(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--no-limits", dest="limits", action="store_false", help="lift the limits on sizes and on unpacking"
    )


def _checked(kind: type, accept: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def convert(word: str) -> float:
        try:
            if accept(value := kind(word)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {word!r}")

    return convert


_POSITIVE = _checked(float, lambda x: 0 < x < math.inf, "a positive number")
_FINITE = _checked(float, math.isfinite, "a number")
_NATURAL = _checked(int, lambda x: 0 <= x < 2**63, "a whole number, 0 or more")
_COUNT = _checked(int, lambda x: 1 <= x < 2**31, "a whole number, 1 or more")


def _ending(*endings: str) -> Callable[[str], Path]:
    def convert(word: str) -> Path:
        if Path(word).suffix.lower() not in endings:
            raise argparse.ArgumentTypeError(f"the name must end in {' or '.join(endings)}, unlike {word!r}")
        return Path(word)

    return convert
