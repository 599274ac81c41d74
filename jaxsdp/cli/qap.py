"""`jaxsdp qap`."""

import argparse
import math
import textwrap
from fractions import Fraction
from typing import Any

import numpy as np

import jaxsdp
from jaxsdp.cli.figures import lower_bound, round_up
from jaxsdp.cli.report import LABEL_WIDTH
from jaxsdp.cli.session import Session
from jaxsdp.io import Assignment, read_qap

# The permutation is wrapped to this many columns.
_LISTING_WIDTH = 100
# Within this relative gap a proof may be near, and the permutation is polished without waiting for the end.
_PROMISING_GAP = 0.1
# The doubly nonnegative relaxation gives the better bound from about this many steps on. A small CPU does
# this many operations a second, and either relaxation takes these seconds to compile.
_FEWEST_STEPS = 30
_OPERATIONS_PER_SECOND = 4e10
_COMPILING_SECONDS = 5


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
        from jaxsdp.certificate import rejudging
        from jaxsdp.cli import runtime
        from jaxsdp.problems._qap import bounds, relaxation, rounding

        runtime.configure(arguments.precision)
        problem = relaxation.qap(data, relaxation=arguments.relaxation)
        if problem.alternative is not None and _is_too_slow(problem, arguments):
            problem = problem.alternative
    unit = bounds.granularity(data.A, data.B)
    found = None
    is_polished = False

    def improve(solution: "jaxsdp.Solution", moves: int | None) -> None:
        nonlocal found
        found = rounding.round_permutation(problem, solution, key=arguments.seed, moves=moves, earlier=found)

    def is_proved() -> bool:
        return found is not None and _cost(data, found.permutation) <= _raised(float(found.bound), unit)

    def round_on_the_way(solution: "jaxsdp.Solution") -> None:
        nonlocal is_polished
        improve(solution, moves=0)
        assert found is not None
        if not (is_polished or is_proved()) and found.cost - found.bound < _PROMISING_GAP * abs(found.cost):
            is_polished = True
            improve(solution, moves=session.unless_interrupted(2 * n))

    solution = session.solve(problem, callback=round_on_the_way, is_done=is_proved)
    with session.working("polishing"):
        improve(solution, moves=0 if is_proved() else session.unless_interrupted(2 * n))
        assert found is not None
        order = np.asarray(found.permutation)
        cost = _cost(data, order)
        rounded_cost = max(_cost(data, found.rounded_permutation), cost)
        bound = _raised(float(found.bound), unit)

    numbers = " ".join(map(str, order + 1))
    listing = textwrap.fill(numbers, _LISTING_WIDTH, subsequent_indent=" " * LABEL_WIDTH)
    summary = {
        "tour" if is_tour else "permutation": f"{listing}  (counted from 1)",
        "rounded cost": f"{rounded_cost:.12g}",
        "cost": f"{cost:.12g}",
        "lower bound": lower_bound(bound, "nothing costs less"),
        "gap": _gap(cost, bound),
        "SDP value": f"{float(solution.objective):.10g}  (infeasibility {float(solution.infeasibility):.1e})",
    }
    figures: dict[str, Any] = {"size": n, "rounded_cost": rounded_cost, "cost": cost, "bound": bound}
    figures["sdp_bound"] = float(solution.bound)
    if cost <= bound and not solution.solved:
        # The permutation itself is the answer, and it is what the certificate judges.
        tolerance = rejudging.Tolerance(arguments.tol, arguments.atol)
        errors = rejudging.of_feasible_point(cost, min(bound, cost))
        solution = rejudging.rejudged(solution, errors, problem.sign, tolerance, solution.status)
        figures |= {"objective": cost, "infeasibility": 0.0}
    source, destination = ("stop", "city") if is_tour else ("facility", "location")
    table = {source: np.arange(1, n + 1), destination: order + 1}
    arrays = {"permutation": order}
    if data.coordinates is not None:
        arrays["coordinates"] = data.coordinates
    return session.finish(title, solution, summary, figures, arrays, table)


def _is_too_slow(problem: "jaxsdp.Problem", arguments: argparse.Namespace) -> bool:
    """Whether the time limit leaves too few steps for the doubly nonnegative relaxation to be the better."""
    from jaxsdp.linalg import platforms
    from jaxsdp.solvers.admm import demands

    is_free = arguments.solver == "auto" and not (arguments.checkpoint and arguments.checkpoint.exists())
    if arguments.time_limit is None or not is_free or not platforms.is_cpu():
        return False
    seconds = _FEWEST_STEPS * demands.of(problem).operations / _OPERATIONS_PER_SECOND
    return seconds > max(arguments.time_limit, _COMPILING_SECONDS)


def _cost(data: Assignment, permutation: Any) -> float:
    """From the file's own numbers, which 32 bits would round."""
    return float(np.sum(data.A * data.B[np.ix_(permutation, permutation)]))


def _raised(bound: float, unit: int) -> float:
    """To the next possible cost, where all costs are multiples of `unit`."""
    return float(unit * math.ceil(Fraction(bound) / unit)) if unit and math.isfinite(bound) else bound


def _gap(cost: float, bound: float) -> str:
    if not math.isfinite(bound):
        return "no bound to compare the cost with"
    gap = cost - bound
    if gap <= 0:
        return "0  (proved optimal)"
    text = f"{round_up(gap):.10g}"
    if not cost:
        return text
    percent = math.ceil(1e4 * gap / abs(cost)) / 100  # rounded up to two decimals
    return f"{text}  ({percent:.2f}% of the cost)"
