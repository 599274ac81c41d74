"""`jaxsdp theta`."""

import argparse
import math

from jaxsdp.cli.figures import upper_bound
from jaxsdp.cli.session import Session


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if arguments.rank == 0:
        raise ValueError("--rank must be 1 or more, since the stable set comes from the factor")
    graph = session.read_graph()
    title = f"Lovász theta of {'the complement of ' * arguments.complement}{session.name}"
    sizes = session.describe_graph(title, graph)

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems import _theta

        runtime.configure(arguments.precision)
        problem = _theta.lovasz_theta(graph, complement=arguments.complement)
    solution = session.solve(problem)
    with session.working("rounding"):
        found = _theta.round_stable_set(problem, solution, key=arguments.seed)

    kind = "clique" if arguments.complement else "stable set"
    size = int(found.size)
    bound = float(solution.bound)
    most = math.floor(min(bound, problem.n))
    quality = "proved largest" if size >= most else f"the largest has at most {most:,}"
    summary = {
        "theta": f"{float(solution.objective):.10g}",
        "upper bound": upper_bound(bound, f"no {kind} is larger"),
        "gap": f"{float(solution.gap):.1e}",
        kind: f"{size:,} vertices  ({quality})",
    }
    arrays = {"members": found.members, "labels": graph.labels}
    table = {"vertex": graph.labels, "member": found.members}
    return session.finish(title, solution, summary, {**sizes, "size": size}, arrays, table)
