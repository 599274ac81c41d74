"""What every command does around its own problem: check the outputs, solve, and report."""

import argparse
import contextlib
import dataclasses
import importlib.util
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jaxsdp
from jaxsdp import files
from jaxsdp.cli import report, status_line
from jaxsdp.cli.interrupts import Interrupts
from jaxsdp.cli.main import SOLVERS
from jaxsdp.io import Assignment, Formula, Graph, read_graph

# After an interrupt the annealing gets only this many sweeps, since the user is waiting.
HURRIED_SWEEPS = 5


class Session:
    """One run of the command. Results go to standard output, and all else to standard error."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.began = time.perf_counter()
        self.history: list[jaxsdp.Progress] = []
        self._table: Callable[[jaxsdp.Progress], None] | None = None
        self._spent = 0.0
        self._interrupts = Interrupts()
        source = getattr(arguments, "file", None)
        self.name = "standard input" if str(source) == "-" else getattr(source, "name", "")
        _check_options(arguments, source)

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def unless_interrupted(self, little: int) -> int | None:
        """The effort for polishing: its default, or a little if the user is waiting."""
        return little if self._interrupts.received() else None

    def read_graph(self) -> Graph:
        options = self.arguments
        with self.working("reading"):
            return read_graph(
                options.file,
                format=options.format,
                merge=options.merge,
                limits=options.limits,
                columns=options.columns,
            )

    def describe(self, title: str, sizes: str, data: Graph | Formula | Assignment) -> None:
        """Say what was read."""
        lines = [f"{title}: {sizes}"]
        if data.format:
            lines.append(f"format: {data.format}")
        if isinstance(data, Graph) and data.reading:
            lines.append(data.reading)
        lines.extend(data.notes)
        self.say("\n  ".join(lines))

    def describe_graph(self, title: str, graph: Graph) -> dict[str, int]:
        self.describe(title, f"{graph.vertices:,} vertices, {graph.edges:,} edges", graph)
        return {"vertices": graph.vertices, "edges": graph.edges}

    def working(self, what: str) -> contextlib.AbstractContextManager[Any]:
        """A status line, on a terminal, for as long as the block runs."""
        return status_line.showing(what)

    def solve(
        self,
        problem: "jaxsdp.Problem",
        prepare: Callable[["jaxsdp.Problem", int], None] | None = None,
        init: "jaxsdp.Solution | None" = None,
        callback: Callable[["jaxsdp.Solution"], None] | None = None,
        is_done: Callable[[], bool] = lambda: False,
    ) -> "jaxsdp.Solution":
        """Solve with a progress table, while a thread calls `prepare(problem, starting rank)`.

        A solve from `init` continues the table, and shares the user's limits on steps and time. Once
        `is_done`, it is stopped.
        """
        from jaxsdp.driver import choice
        from jaxsdp.driver.progress import Table

        options = self.arguments
        spent = self._spent
        began = time.perf_counter()
        settings = {} if options.rank is None else {"rank": options.rank}
        # Of the solvers that may be chosen for a command's problem, only LowRank has a rank.
        solver = getattr(jaxsdp, SOLVERS.get(options.solver, "LowRank"))(**settings)
        is_default = options.solver == "auto" and not settings
        if self._table is None:
            chosen = choice.default(problem).solver if is_default else solver
            self._table = Table(chosen.traits.seeks_bound)
        table = self._table

        steps_taken = 0 if init is None else int(init.steps)
        max_steps = options.max_steps - steps_taken if options.max_steps else options.max_steps
        time_limit = None if options.time_limit is None else max(options.time_limit - spent, 0)
        latest = None

        def show(progress: jaxsdp.Progress) -> None:
            if not self._interrupts.abandoned:
                self.history.append(dataclasses.replace(progress, seconds=spent + progress.seconds))
                table(self.history[-1])

        def keep(solution: "jaxsdp.Solution") -> None:
            nonlocal latest
            latest = dataclasses.replace(solution, state=None)
            if callback and not self._interrupts.abandoned:
                callback(solution)

        def solve() -> "jaxsdp.Solution":
            return jaxsdp.solve(
                problem,
                None if is_default else solver,
                tol=options.tol,
                atol=options.atol,
                max_steps=max_steps,
                key=options.seed,
                init=init,
                time_limit=time_limit,
                progress=show,
                callback=keep,
                stop=lambda: self._interrupts.received() or is_done(),
                checkpoint=options.checkpoint,
            )

        with self.working("solving"), ThreadPoolExecutor(1) as pool:
            if prepare and (rank := choice.start_rank(solver, problem)):
                pool.submit(prepare, problem, rank)
            solution = self._interrupts.run(solve, lambda: latest)
        self._spent += time.perf_counter() - began
        return solution

    def finish(
        self,
        title: str,
        solution: "jaxsdp.Solution",
        summary: Mapping[str, str],
        figures: Mapping[str, Any],
        arrays: Mapping[str, Any],
        table: Mapping[str, Any] | None = None,
        infeasible: str | None = None,
        advice: str | None = None,
    ) -> int:
        """Print and store the results with the command's own additions, and return the exit code.

        `table` has the columns of a spreadsheet, labels first. `infeasible` says why the input has no answer.
        `advice` replaces the status's own message.
        """
        from jaxsdp.cli import runtime
        from jaxsdp.model import records

        status = jaxsdp.Status.INFEASIBLE if infeasible else solution.status
        record: dict[str, Any] = {"status": str(status)}
        for name in ("objective", "bound", "gap", "infeasibility", "steps"):
            record[name] = getattr(solution, name).item()
        if solution.atol:
            record["atol"] = solution.atol.item()
        record["seconds"] = time.perf_counter() - self.began
        record.update(figures)
        # A closed pipe must not prevent storing the results, nor a full disk printing them.
        try:
            if self.arguments.json:
                report.print_json(record)
            else:
                report.print_summary(record, summary)
        finally:
            stored = {**records.to_arrays(solution), **record, **arrays}
            report.store(self.arguments, title, self.history, stored, table or {})
        if record["status"] in (str(jaxsdp.Status.SOLVED), str(jaxsdp.Status.RECOVERED)):
            return 0
        if not runtime.is_wide() and status == jaxsdp.Status.NEEDS_X64:
            advice = "32 bits cannot prove this tolerance. The bound holds. Give --precision 64."
        self.say(infeasible or advice or status.message)
        return 1


def _check_options(arguments: argparse.Namespace, source: Path | None) -> None:
    """Refuse outputs that cannot be written, and flags that conflict, before any work is done."""
    outputs = [path for path in (arguments.out, arguments.plot, arguments.checkpoint) if path]
    for path in outputs:
        files.check_writable(path, source)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--checkpoint must name a file of its own")
    if arguments.rank == 0 and arguments.solver not in ("cgal", "frank-wolfe"):
        raise ValueError(
            "--rank 0 carries a sample instead of a factor, and needs --solver cgal or frank-wolfe"
        )
    if arguments.rank is not None and arguments.solver in ("interior-point", "admm", "mirror-prox"):
        raise ValueError(f"--rank does not apply to --solver {arguments.solver}, which works at full rank")
    if arguments.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")
