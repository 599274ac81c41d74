"""What every command does around its own problem: check the outputs, solve, and report."""

import argparse
import contextlib
import dataclasses
import importlib.util
import json
import math
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jaxsdp
from jaxsdp import files
from jaxsdp.cli.interrupts import Interrupts
from jaxsdp.cli.main import SOLVERS
from jaxsdp.io import Assignment, Formula, Graph, read_graph, spreadsheet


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
        outputs = [path for path in (arguments.out, arguments.plot, arguments.checkpoint) if path]
        for path in outputs:
            files.check_writable(path, source)
        if len({path.resolve() for path in outputs}) < len(outputs):
            raise ValueError("--checkpoint must name a file of its own")
        if arguments.rank == 0 and arguments.solver not in ("cgal", "frank-wolfe"):
            raise ValueError(
                "--rank 0 carries a sample instead of a factor, and needs --solver cgal or frank-wolfe"
            )
        if arguments.rank is not None and arguments.solver in ("interior-point", "mirror-prox"):
            raise ValueError(
                f"--rank does not apply to --solver {arguments.solver}, which works at full rank"
            )
        if arguments.plot and importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib: pip install matplotlib")

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def unless_interrupted(self, little: int) -> int | None:
        """The effort for polishing: its default, or a little if the user is waiting."""
        return little if self._interrupts.received() else None

    def read_graph(self) -> Graph:
        options = self.arguments
        with self.working("reading"):
            return read_graph(options.file, format=options.format, merge=options.merge, limits=options.limits)

    def describe(self, title: str, sizes: str, data: Graph | Formula | Assignment) -> None:
        """Say what was read."""
        self.say(
            "\n  ".join(
                [f"{title}: {sizes}", *([f"format: {data.format}"] if data.format else []), *data.notes]
            )
        )

    def describe_graph(self, title: str, graph: Graph) -> dict[str, int]:
        self.describe(title, f"{graph.vertices:,} vertices, {graph.edges:,} edges", graph)
        return {"vertices": graph.vertices, "edges": graph.edges}

    def working(self, what: str) -> contextlib.AbstractContextManager[Any]:
        """A spinner, on a terminal, for as long as the block runs."""
        if not sys.stderr.isatty():
            return contextlib.nullcontext()
        from rich.console import Console

        return Console(stderr=True).status(what)

    def solve(
        self,
        problem: "jaxsdp.Problem",
        prepare: Callable[["jaxsdp.Problem", int], None] | None = None,
        init: "jaxsdp.Solution | None" = None,
        callback: Callable[["jaxsdp.Solution"], None] | None = None,
    ) -> "jaxsdp.Solution":
        """Solve with a progress table, while a thread calls `prepare(problem, starting rank)`.

        A solve from `init` continues the table, and shares the user's limits on steps and time.
        """
        from jaxsdp.driver import choice
        from jaxsdp.driver.progress import Table

        options, spent, began = self.arguments, self._spent, time.perf_counter()
        settings = {} if options.rank is None else {"rank": options.rank}
        # The problems of the commands are all LowRank's if they are not InteriorPoint's, which has no rank.
        solver = getattr(jaxsdp, SOLVERS.get(options.solver, "LowRank"))(**settings)
        is_default = options.solver == "auto" and not settings
        if self._table is None:
            self._table = Table(choice.seeks_bound(choice.default(problem).solver if is_default else solver))
        table = self._table

        latest = None

        def report(progress: jaxsdp.Progress) -> None:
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
                max_steps=options.max_steps and options.max_steps - (0 if init is None else int(init.steps)),
                key=options.seed,
                init=init,
                time_limit=None if options.time_limit is None else max(options.time_limit - spent, 0),
                progress=report,
                callback=keep,
                stop=self._interrupts.received,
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
        from jaxsdp.model import records

        status = jaxsdp.Status.INFEASIBLE if infeasible else solution.status
        record: dict[str, Any] = {
            "status": str(status),
            **{
                name: getattr(solution, name).item()
                for name in ("objective", "bound", "gap", "infeasibility", "steps")
            },
            "seconds": time.perf_counter() - self.began,
            **figures,
        }
        # Neither a closed pipe nor a full disk may take the other copy of the results with it.
        try:
            self._print(record, summary)
        finally:
            self._store(title, {**records.to_arrays(solution), **record, **arrays}, table or {})
        if status in (jaxsdp.Status.SOLVED, jaxsdp.Status.RECOVERED):
            return 0
        self.say(infeasible or advice or status.message)
        return 1

    def _print(self, record: Mapping[str, Any], summary: Mapping[str, str]) -> None:
        if self.arguments.json:
            print(json.dumps({name: _or_null(value) for name, value in record.items()}), flush=True)
            return
        steps = f"{record['steps']:,} step{'s' * (record['steps'] != 1)}"
        verdict = f"{record['status']} after {steps}, {record['seconds']:.2f} s"
        lines = {"status": verdict, **summary}
        print("\n" + "\n".join(f"{name:<13}{text}" for name, text in lines.items()), flush=True)

    def _store(self, title: str, arrays: Mapping[str, Any], table: Mapping[str, Any]) -> None:
        options = self.arguments
        if options.out and options.out.suffix.lower() == ".csv":
            spreadsheet.write(
                options.out, {name: np.asarray(column) for name, column in table.items()}, next(iter(table))
            )
        elif options.out:
            files.write_arrays(options.out, arrays)
        if options.plot:
            from jaxsdp import plot

            tour = arrays["coordinates"][arrays["permutation"]] if "coordinates" in arrays else None
            with files.replacing(options.plot) as file:
                if "signal" in arrays:
                    flatten = options.microscope is not None
                    figure = plot.recovery(
                        self.history, title, arrays["signal"], arrays.get("pupil"), flatten
                    )
                else:
                    figure = plot.convergence(self.history, options.tol, title, tour)
                figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=130)


def _or_null(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
