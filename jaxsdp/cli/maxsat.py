"""`jaxsdp maxsat`."""

import argparse
import math

import numpy as np

from jaxsdp.cli.figures import quality, upper_bound
from jaxsdp.cli.session import HURRIED_SWEEPS, Session
from jaxsdp.io import Formula, read_formula


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    with session.working("reading"):
        formula = read_formula(arguments.file, format=arguments.format, limits=arguments.limits)
    title = f"MAX-2-SAT of {session.name}"
    soft = formula.weights[np.isfinite(formula.weights)]
    hard = formula.weights.size - soft.size
    session.describe(
        title, f"{formula.variables:,} variables, {soft.size:,} soft clauses, {hard:,} hard", formula
    )

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems._max2sat import relaxation, rounding

        runtime.configure(arguments.precision)
        problem = relaxation.max2sat(formula)
    solution = session.solve(problem)
    with session.working("rounding"):
        sweeps = session.unless_interrupted(HURRIED_SWEEPS)
        found = rounding.round_formula(problem, solution, key=arguments.seed, sweeps=sweeps)

    satisfied = (
        float(found.satisfied) if runtime.is_wide() else _satisfied(formula, np.asarray(found.assignment))
    )
    broken = int(found.broken)
    total = math.fsum(soft)
    bound = min(float(solution.bound), math.fsum(soft.clip(min=0)))
    verdict = quality(satisfied, bound, bool(np.all(soft == soft.round())))
    summary = {
        "SDP value": f"{float(solution.objective):.10g}",
        "upper bound": upper_bound(bound, "no assignment satisfies more"),
        "gap": f"{float(solution.gap):.1e}",
        "satisfied": f"{satisfied:.12g} of {total:.12g}" + ("" if broken else f"  ({verdict})"),
    }
    if hard:
        summary["hard clauses"] = f"{broken:,} of {hard:,} BROKEN" if broken else "all hold"
    figures = {"variables": formula.variables, "clauses": formula.weights.size, "satisfied": satisfied}
    figures |= {"falsified": total - satisfied, "broken": broken}
    table = {"variable": np.arange(1, formula.variables + 1), "value": found.assignment}
    failure = "No assignment honours all the hard clauses." if broken else None
    return session.finish(title, solution, summary, figures, {"assignment": found.assignment}, table, failure)


def _satisfied(formula: Formula, assignment: np.ndarray) -> float:
    """From the file's own weights, which 32 bits would round."""
    values = np.append([False], assignment)[np.abs(formula.clauses)]
    holds = ((values == (formula.clauses > 0)) & (formula.clauses != 0)).any(axis=1)
    return math.fsum(formula.weights[holds & np.isfinite(formula.weights)])
