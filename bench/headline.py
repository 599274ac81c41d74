"""The README's table and picture: a few problems of each use, beside the fastest other solver for it."""

import argparse
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import first_call, layers, phase_masks, process, sdpa_peers
from bench.peers import PEERS
from bench.report import Report
from jaxsdp import io, operators, simulate

_TOL = 1e-4
_GRAPHS = ("G1", "G22", "G81")
_FILES = ("control6", "maxG11", "qap10")
_SIDE, _MASKS = 1024, 12
_LAYER_ORDER, _GRADIENT_ERROR = 20, 1e-5


class Row(NamedTuple):
    problem: str
    whole: float
    compiled: float
    peer: str
    theirs: float


def _ours(command: str, path: Path) -> tuple[float, float]:
    """The whole process with an empty cache, and a compiled solve."""
    with tempfile.TemporaryDirectory() as cache:
        run = process.checked(
            process.measure([sys.executable, "-m", "jaxsdp", command, path], 300, XDG_CACHE_HOME=cache)
        )
    return run.seconds, process.call(first_call.compiled_seconds, command, str(path))[0]


def _rows(options: argparse.Namespace) -> Iterator[Row]:
    mixing = next(peer for peer in PEERS if peer.name == "mixing")
    for name in _GRAPHS:
        path = options.data / "gset" / name
        theirs = math.nan
        with tempfile.TemporaryDirectory() as folder:
            if program := mixing.find():
                words = [program, *mixing.arguments(io.read_graph(path), _TOL, Path(folder))]
                theirs = process.checked(process.median(words, 300)).seconds
        yield Row(f"MaxCut of {name}", *_ours("maxcut", path), "the mixing method", theirs)

    for name in _FILES:
        path = options.data / "sdplib" / f"{name}.dat-s"
        theirs = sdpa_peers.csdp(path, _TOL, 300).seconds
        yield Row(f"SDPLIB's {name}", *_ours("solve", path), "CSDP", theirs)

    truth = phase_masks.picture(_SIDE)
    masks = simulate.masks(_MASKS, truth.shape)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frames.npz")
        frames = simulate.intensities(operators.coded_diffraction(masks), truth)
        np.savez(path, masks=masks, intensities=frames, signal=truth)
        theirs = process.call(phase_masks.run_baseline, str(path))[0]["seconds"]
        yield Row(f"A {_SIDE}² image from {_MASKS} masks", *_ours("phase", path), "a SciPy loop", theirs)

    ours = process.call(layers.run_layers, _LAYER_ORDER, None, 0)[0]
    theirs = process.call(layers.run_layers, _LAYER_ORDER, "DIFFCP", _GRADIENT_ERROR)[0]["seconds"]
    yield Row(
        f"Gradients of 128 SDPs of order {_LAYER_ORDER}", math.nan, ours["seconds"], "cvxpylayers", theirs
    )


def _draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(rows))
    for field, label, marker, colour in (
        ("compiled", "jaxsdp, compiled", "o", "tab:blue"),
        ("whole", "jaxsdp, whole process", "s", "lightskyblue"),
        ("theirs", "the peer", "D", "tab:orange"),
    ):
        axes.plot([getattr(row, field) for row in rows], places, marker, color=colour, label=label)
    axes.set(xscale="log", xlabel="seconds on two CPU cores")
    axes.set_yticks(places, [f"{row.problem} ({row.peer})" for row in rows], fontsize="small")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def table(options: argparse.Namespace, report: Report) -> None:
    columns = "Problem", "jaxsdp, whole process", "jaxsdp, compiled", "The peer's time", "The peer"
    report.table("Seconds on two CPU cores, with default options", *columns)
    rows = []
    for row in _rows(options):
        times = (row.whole, row.compiled, row.theirs)
        cells = ("-" if math.isnan(each) else f"{each:.2g}" if each < 1 else f"{each:.1f}" for each in times)
        report.row(row.problem, *cells, row.peer)
        rows.append(row)
    if options.plot:
        _draw(rows, options.plot)


PARTS = {"table": table}
DEFAULT = ["table"]
QUICK: list[str] = []
