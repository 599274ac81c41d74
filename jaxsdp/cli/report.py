"""The results of a command: printing the summary or JSON, and storing the arrays, spreadsheet and plot."""

import argparse
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxsdp
from jaxsdp import files
from jaxsdp.io import spreadsheet
from jaxsdp.io.frames import tiff_writer

# The column at which the summary's values begin, after its longest label.
LABEL_WIDTH = 13
# The resolution of a plot that is stored as PNG.
_DOTS_PER_INCH = 130


def print_json(record: Mapping[str, Any]) -> None:
    print(json.dumps({name: _or_null(value) for name, value in record.items()}), flush=True)


def print_summary(record: Mapping[str, Any], summary: Mapping[str, str]) -> None:
    unit = "step" if record["steps"] == 1 else "steps"
    verdict = f"{record['status']} after {record['steps']:,} {unit}, {record['seconds']:.2f} s"
    if "atol" in record:
        verdict += f"  (to an absolute error of {record['atol']:.2g})"
    if record["status"] == "solved" and not math.isfinite(record["bound"]):
        verdict += "  (by the KKT residuals: no bound is proved)"
    rows = {"status": verdict, **summary}
    lines = [f"{label:<{LABEL_WIDTH}}{text}" for label, text in rows.items()]
    print("\n" + "\n".join(lines), flush=True)


def store(
    options: argparse.Namespace,
    title: str,
    history: Sequence["jaxsdp.Progress"],
    arrays: Mapping[str, Any],
    table: Mapping[str, Any],
) -> None:
    """Write the files that --out and --plot ask for. The first column of `table` holds the labels."""
    if options.out and options.out.suffix.lower() == ".csv":
        columns = {name: np.asarray(column) for name, column in table.items()}
        spreadsheet.write(options.out, columns, next(iter(table)))
    elif is_tiff(options.out):
        with files.replacing(options.out) as file:
            tiff_writer.write(
                file, np.asarray(arrays.get("modes", arrays["signal"])), arrays.get("pixel_size")
            )
    elif options.out:
        files.write_arrays(options.out, arrays)
    if options.plot:
        _store_plot(options, title, history, arrays)


def is_tiff(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in (".tif", ".tiff")


def _store_plot(
    options: argparse.Namespace, title: str, history: Sequence["jaxsdp.Progress"], arrays: Mapping[str, Any]
) -> None:
    from jaxsdp import plot

    if "signal" in arrays:
        shown = np.where(arrays.get("lit", True), arrays["signal"], 0)
        # An LED curves the phase, and a fitted probe leaves its tilt open.
        flatten = "probe" in arrays or (options.microscope is not None and "shifts" in arrays)
        extras = {name: arrays.get(name) for name in ("probe", "pixel_size")}
        figure = plot.recovery(history, title, shown, arrays.get("pupil"), flatten, **extras)
    else:
        tour = arrays["coordinates"][arrays["permutation"]] if "coordinates" in arrays else None
        figure = plot.convergence(history, options.tol, title, tour)
    with files.replacing(options.plot) as file:
        figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=_DOTS_PER_INCH)


def _or_null(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
