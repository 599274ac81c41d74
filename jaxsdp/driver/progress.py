"""What a running solve tells its caller."""

import dataclasses
import sys

import jax

from jaxsdp.model.solution import Solution


@dataclasses.dataclass(frozen=True, kw_only=True)
class Progress:
    """One check of a running solve, as Python numbers. A `progress` function receives these.

    The fields are those of `Solution`, with `seconds` since the call and the factor's `rank`.
    """

    steps: int
    seconds: float
    objective: float
    bound: float
    gap: float
    infeasibility: float
    rank: int | None


def snapshot(solution: Solution, seconds: float) -> Progress:
    names = ("steps", "objective", "bound", "gap", "infeasibility")
    values = jax.device_get({name: getattr(solution, name) for name in names})
    rank = None if solution._factor is None else solution._factor.shape[-1]
    return Progress(seconds=seconds, rank=rank, **{name: value.item() for name, value in values.items()})


class Table:
    """Prints each report as a row of an aligned table on standard error."""

    def __init__(self) -> None:
        self._started = False

    def __call__(self, report: Progress) -> None:
        if not self._started:
            print(
                _ROW.format("step", "seconds", "rank", "objective", "bound", "gap", "violation"),
                file=sys.stderr,
            )
            self._started = True
        figures = (
            f"{report.objective:.10g}",
            f"{report.bound:.10g}",
            f"{report.gap:.1e}",
            f"{report.infeasibility:.1e}",
        )
        row = _ROW.format(report.steps, f"{report.seconds:.2f}", report.rank or "-", *figures)
        print(row, file=sys.stderr, flush=True)


_ROW = "{:>8} {:>9} {:>5} {:>17} {:>17} {:>9} {:>9}"
