"""`jaxsdp qap`."""

import argparse
import math
import textwrap

import numpy as np

import jaxsdp
from jaxsdp.cli.figures import round_up
from jaxsdp.cli.report import LABEL_WIDTH
from jaxsdp.cli.session import Session
from jaxsdp.io import read_qap

# The permutation is wrapped to this many columns.
_LISTING_WIDTH = 100


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the permutation comes from the factor")
    with session.working("reading"):
        data = read_qap(arguments.file, format=arguments.format, limits=arguments.limits)
    n = len(data.A)
    is_tour = data.format == "tsplib"
    title = f"{'Tour' if is_tour else 'Assignment'} of {session.name}"
    items = "cities" if is_tour else "facilities"
    session.describe(title, f"{n:,} {items}, a matrix of order {n * n + 1:,}", data)

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems._qap import relaxation, rounding

        runtime.configure(arguments.precision)
        problem = relaxation.qap(data)
    found = None

    def round_on_the_way(solution: "jaxsdp.Solution") -> None:
        nonlocal found
        found = rounding.round_permutation(problem, solution, key=arguments.seed, moves=0, earlier=found)

    solution = session.solve(problem, callback=round_on_the_way)
    with session.working("polishing"):
        moves = session.unless_interrupted(2 * n)
        found = rounding.round_permutation(problem, solution, key=arguments.seed, moves=moves, earlier=found)
        order = np.asarray(found.permutation)
        cost = float(found.cost)
        rounded_cost = float(found.rounded_cost)
        if not runtime.is_wide():  # 32 bits round the data and the sum
            cost = float(np.sum(data.A * data.B[np.ix_(order, order)]))
            rounded_cost = max(rounded_cost, cost)
        bound = float(solution.bound)

    numbers = " ".join(map(str, order + 1))
    listing = textwrap.fill(numbers, _LISTING_WIDTH, subsequent_indent=" " * LABEL_WIDTH)
    whole = np.array_equal(data.A, data.A.round()) and np.array_equal(data.B, data.B.round())
    lower = (
        f"{-round_up(-bound):.10g}  (proved: nothing costs less)" if math.isfinite(bound) else "none proved"
    )
    summary = {
        "tour" if is_tour else "permutation": f"{listing}  (counted from 1)",
        "rounded cost": f"{rounded_cost:.12g}",
        "cost": f"{cost:.12g}",
        "lower bound": lower,
        "gap": _gap(cost, bound, whole),
        "SDP value": f"{float(solution.objective):.10g}  (infeasibility {float(solution.infeasibility):.1e})",
    }
    figures = {"size": n, "rounded_cost": rounded_cost, "cost": cost}
    source, destination = ("stop", "city") if is_tour else ("facility", "location")
    table = {source: np.arange(1, n + 1), destination: order + 1}
    arrays = {"permutation": order}
    if data.coordinates is not None:
        arrays["coordinates"] = data.coordinates
    return session.finish(title, solution, summary, figures, arrays, table)


def _gap(cost: float, bound: float, whole: bool) -> str:
    """With whole numbers in A and B, the least cost is one too."""
    if not math.isfinite(bound):
        return "no bound to compare the cost with"
    gap = cost - (math.ceil(bound) if whole else bound)
    if gap <= 0:
        return "0  (proved optimal)"
    text = f"{round_up(gap):.10g}"
    if not cost:
        return text
    percent = math.ceil(1e4 * gap / abs(cost)) / 100  # rounded up to two decimals
    return f"{text}  ({percent:.2f}% of the cost)"
