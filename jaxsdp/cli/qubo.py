"""`jaxsdp qubo`."""

import argparse
import math

import numpy as np

from jaxsdp.cli.figures import lower_bound, round_up, upper_bound
from jaxsdp.cli.session import HURRIED_SWEEPS, Session
from jaxsdp.io import qubo

# Digits of the printed distance from the optimum, where the entries are not whole numbers.
_DISTANCE_DIGITS = 3


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    with session.working("reading"):
        read = qubo.read(
            arguments.file,
            format=arguments.format,
            limits=arguments.limits,
            instance=arguments.instance,
            off_diagonal=arguments.off_diagonal,
        )
    Q = read.matrix
    maximize = read.is_maximum if arguments.maximize is None else arguments.maximize
    sense = (
        "maximising xᵀQx; --minimize for the least"
        if maximize
        else "minimising xᵀQx; --maximize for the most"
    )
    title = f"QUBO of {session.name}"
    lines = [
        f"{title}: {Q.shape[0]:,} variables, {Q.nnz:,} entries of Q",
        f"format: {read.format}",
        *read.notes,
    ]
    session.say("\n  ".join([*lines, sense]))

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems._maxcut import binary, rounding

        runtime.configure(arguments.precision)
        problem = binary.qubo(Q, maximize=maximize)
    solution = session.solve(problem, rounding.compile_rounding)
    with session.working("rounding"):
        sweeps = session.unless_interrupted(HURRIED_SWEEPS)
        found = binary.round_binary(problem, solution, key=arguments.seed, sweeps=sweeps)
    bits, rounded_bits = np.asarray(found.assignment), np.asarray(found.rounded_assignment)
    value, rounded = (float(each @ (Q @ each.astype(float))) for each in (bits, rounded_bits))

    bound = float(solution.bound)
    side = {"upper bound": upper_bound(bound, "no x gives more")}
    summary = {
        "SDP value": f"{float(solution.objective):.10g}",
        **(side if maximize else {"lower bound": lower_bound(bound, "no x gives less")}),
        "gap": f"{float(solution.gap):.1e}",
        "rounded": f"{rounded:.12g}",
        "best value": f"{value:.12g}  ({_quality(problem.sign * value, problem.sign * bound, Q.data)})",
    }
    figures = {"variables": Q.shape[0], "maximize": maximize, "convention": read.notes[0]}
    figures |= {"rounded_value": rounded, "value": value}
    arrays = {"assignment": bits, "labels": read.labels}
    return session.finish(title, solution, summary, figures, arrays, {"variable": read.labels, "x": bits})


def _quality(value: float, bound: float, entries: np.ndarray) -> str:
    """For a maximum. With whole entries, the optimum is a whole number too."""
    if not math.isfinite(bound):
        return "no bound to compare it with"
    is_whole = bool(np.all(entries == np.round(entries)))
    distance = math.floor(bound) - value if is_whole else round_up(bound - value, _DISTANCE_DIGITS)
    return f"within {distance:.10g} of the optimum" if distance > 0 else "proved optimal"
