"""`jaxsdp solve`."""

import argparse
from typing import Any

import jaxsdp
from jaxsdp.cli.figures import lower_bound, upper_bound
from jaxsdp.cli.session import Session
from jaxsdp.io.conic import sdpa, sedumi
from jaxsdp.io.source import opened


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    with session.working("reading"), opened(arguments.file, arguments.limits) as source:
        source.is_stated = arguments.format is not None
        format = arguments.format or ("sedumi" if source.data.startswith(b"MATLAB") else "sdpa")
        data: Any = sedumi.parse(source) if format == "sedumi" else sdpa.parse_source(source)
    del source
    title = f"SDP of {session.name}"
    m = (data.b if format == "sedumi" else data.c).size
    sizes = _describe_cone(data) if format == "sedumi" else _describe(data.blocks)
    session.say(f"{title}: {m:,} constraint{'s' * (m != 1)}, {sizes}\n  format: {format}")

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.io.conic.sedumi_form import Form

        runtime.configure(arguments.precision)
        form = Form(data) if format == "sedumi" else None
        problem = form.problem if form else sdpa.to_problem(data)
        arrays: dict[str, Any] = {"blocks": (form or data).blocks}
        del data
    solution = session.solve(problem)

    summary = {}
    if solution.status not in (jaxsdp.Status.INFEASIBLE, jaxsdp.Status.UNBOUNDED):
        primal, dual, gap = map(float, solution.residuals)
        summary["objective"] = f"{float(solution.objective):.10g}"
        if form:
            summary["lower bound"] = lower_bound(float(solution.bound), "no feasible x does better")
        else:
            summary["upper bound"] = upper_bound(float(solution.bound), "no feasible Y does better")
        summary["residuals"] = f"primal {primal:.1e}, dual {dual:.1e}, gap {gap:.1e}"
        if form and arguments.out and solution._factor is not None:
            arrays["sedumi_x"], arrays["sedumi_y"] = form.variables(solution)
    return session.finish(title, solution, summary, {"constraints": m, "order": problem.n}, arrays)


def _describe_cone(data: sedumi.Data) -> str:
    counts = {"free variables": data.free, "second-order cones": len(data.cones + data.rotated)}
    parts = [_describe((-data.nonnegative, *data.orders))]
    return ", ".join(filter(None, parts + [f"{count:,} {what}" for what, count in counts.items() if count]))


def _describe(blocks: tuple[int, ...]) -> str:
    orders = [order for order in blocks if order > 0]
    scalars = -sum(order for order in blocks if order < 0)
    parts = [f"{scalars:,} scalars"] if scalars else []
    if len(orders) == 1:
        parts.insert(0, f"a block of order {orders[0]:,}")
    elif orders:
        parts.insert(0, f"{len(orders):,} blocks of order up to {max(orders):,}")
    return " and ".join(parts)
