"""`jaxsdp qap`."""

import argparse
import math
import textwrap

import numpy as np

from jaxsdp.cli.figures import round_up
from jaxsdp.cli.session import Session
from jaxsdp.io import read_qap


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the permutation comes from the factor")
    with session.working("reading"):
        data = read_qap(arguments.file, format=arguments.format, limits=arguments.limits)
    n, is_tour = len(data.A), data.format == "tsplib"
    title = f"{'Tour' if is_tour else 'Assignment'} of {session.name}"
    session.describe(
        title, f"{n:,} {'cities' if is_tour else 'facilities'}, a matrix of order {n * n + 1:,}", data
    )

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems._qap import relaxation

        runtime.configure()
        problem, found = relaxation.qap(data), None

    def round_on_the_way(solution: "relaxation.Solution") -> None:
        nonlocal found
        found = relaxation.round_permutation(problem, solution, key=arguments.seed, moves=0, earlier=found)

    solution = session.solve(problem, callback=round_on_the_way)
    with session.working("polishing"):
        moves = session.unless_interrupted(2 * n)
        found = relaxation.round_permutation(
            problem, solution, key=arguments.seed, moves=moves, earlier=found
        )
        order, cost, bound = np.asarray(found.permutation), float(found.cost), float(solution.bound)

    listing = textwrap.fill(" ".join(map(str, order + 1)), 100, subsequent_indent=" " * 13)
    lower = (
        f"{-round_up(-bound):.10g}  (proved: nothing costs less)" if math.isfinite(bound) else "none proved"
    )
    summary = {
        "tour" if is_tour else "permutation": f"{listing}  (counted from 1)",
        "rounded cost": f"{float(found.rounded_cost):.12g}",
        "cost": f"{cost:.12g}",
        "lower bound": lower,
        "gap": _gap(cost, bound, all(np.array_equal(part, part.round()) for part in (data.A, data.B))),
        "SDP value": f"{float(solution.objective):.10g}  (infeasibility {float(solution.infeasibility):.1e})",
    }
    figures = {"size": n, "rounded_cost": float(found.rounded_cost), "cost": cost}
    names = ("stop", "city") if is_tour else ("facility", "location")
    table = dict(zip(names, (np.arange(1, n + 1), order + 1), strict=True))
    arrays = {"permutation": order} | ({} if data.coordinates is None else {"coordinates": data.coordinates})
    return session.finish(title, solution, summary, figures, arrays, table)


def _gap(cost: float, bound: float, whole: bool) -> str:
    """With whole numbers in A and B, the least cost is one too."""
    if not math.isfinite(bound):
        return "no bound to compare the cost with"
    room = cost - (math.ceil(bound) if whole else bound)
    if room <= 0:
        return "0  (proved optimal)"
    return f"{round_up(room):.10g}" + (
        f"  ({math.ceil(1e4 * room / abs(cost)) / 100:.2f}% of the cost)" if cost else ""
    )
