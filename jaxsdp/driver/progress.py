"""What a running solve tells its caller."""

import dataclasses
import importlib
import sys
from collections.abc import Iterable
from typing import Any

import jax

from jaxsdp.model.solution import Solution

# Each column's heading and width. A fit whose only bound is zero shows the first four.
_COLUMNS = {"step": 8, "seconds": 9, "rank": 5, "objective": 17, "bound": 17, "gap": 9, "violation": 9}
_UNBOUNDED_COLUMNS = 4
_NOTEBOOK_ROWS = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Progress:
    """One check of a running solve, as Python numbers. A `progress` function receives these.

    The fields are those of `Solution`, with `seconds` since the call and the factor's `rank`. `solver` names
    the solver that is running, and `reason` says why it was chosen.
    """

    steps: int
    seconds: float
    objective: float
    bound: float
    gap: float
    infeasibility: float
    rank: int | None
    solver: str = ""
    reason: str = ""


def snapshot(solution: Solution, seconds: float, solver: str, reason: str) -> Progress:
    names = ("steps", "objective", "bound", "gap", "infeasibility")
    values = jax.device_get({name: getattr(solution, name) for name in names})
    rank = None if solution._factor is None else solution._factor.shape[-1]
    figures = {name: value.item() for name, value in values.items()}
    return Progress(seconds=seconds, rank=rank, solver=solver, reason=reason, **figures)


class Table:
    """Shows each report as a row of an aligned table: on standard error, or in place in a notebook."""

    def __init__(self, shows_bound: bool = True) -> None:
        self._widths = list(_COLUMNS.values())[: None if shows_bound else _UNBOUNDED_COLUMNS]
        self._rows: list[str] = []
        self._heading: list[str] = []
        self._output: Any = None

    def __call__(self, report: Progress) -> None:
        cells = (
            report.steps,
            f"{report.seconds:.2f}",
            report.rank or "-",
            f"{report.objective:.10g}",
            f"{report.bound:.10g}",
            f"{report.gap:.1e}",
            f"{report.infeasibility:.1e}",
        )
        heading = [f"solver: {report.solver}, {report.reason}", self._aligned(_COLUMNS)]
        if heading != self._heading:
            self._heading = heading
            self._rows.clear()
        self._rows.append(self._aligned(cells))
        if _in_notebook():
            self._display("\n".join([*self._heading, *self._rows[-_NOTEBOOK_ROWS:]]))
        else:
            print(
                *self._heading * (len(self._rows) == 1), self._rows[-1], sep="\n", file=sys.stderr, flush=True
            )

    def _aligned(self, cells: Iterable[object]) -> str:
        return " ".join(f"{cell:>{width}}" for cell, width in zip(cells, self._widths, strict=False))

    def _display(self, text: str) -> None:
        """A notebook would paint standard error as a warning."""
        if self._output is None:
            self._output = importlib.import_module("IPython.display").DisplayHandle()
            self._output.display({"text/plain": text}, raw=True)
        else:
            self._output.update({"text/plain": text}, raw=True)


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
