"""`jaxsdp solve`."""

import argparse

import jaxsdp
from jaxsdp.cli.figures import upper_bound
from jaxsdp.cli.session import Session
from jaxsdp.io import sdpa


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    with session.working("reading"):
        entries = sdpa.parse(arguments.file, limits=arguments.limits)
    title = f"SDP of {session.name}"
    blocks = entries.blocks
    m = entries.c.size
    session.say(f"{title}: {m:,} constraint{'s' * (m != 1)}, {_describe(blocks)}\n  format: sdpa")

    with session.working("setting up"):
        from jaxsdp.cli import runtime

        runtime.configure(arguments.precision)
        problem = sdpa.to_problem(entries)
        del entries
    solution = session.solve(problem)

    summary = {}
    if solution.status not in (jaxsdp.Status.INFEASIBLE, jaxsdp.Status.UNBOUNDED):
        primal, dual, gap = map(float, solution.residuals)
        summary = {
            "objective": f"{float(solution.objective):.10g}",
            "upper bound": upper_bound(float(solution.bound), "no feasible Y does better"),
            "residuals": f"primal {primal:.1e}, dual {dual:.1e}, gap {gap:.1e}",
        }
    return session.finish(
        title, solution, summary, {"constraints": m, "order": problem.n}, {"blocks": blocks}
    )


def _describe(blocks: tuple[int, ...]) -> str:
    orders = [order for order in blocks if order > 0]
    scalars = -sum(order for order in blocks if order < 0)
    parts = [f"{scalars:,} scalars"] if scalars else []
    if len(orders) == 1:
        parts.insert(0, f"a block of order {orders[0]:,}")
    elif orders:
        parts.insert(0, f"{len(orders):,} blocks of order up to {max(orders):,}")
    return " and ".join(parts)
