"""`jaxsdp maxcut` and `jaxsdp demo`."""

import argparse

import numpy as np

from jaxsdp.cli.figures import quality, upper_bound
from jaxsdp.cli.session import Session
from jaxsdp.io import Graph
from jaxsdp.model.graph import random_graph


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if arguments.command == "demo":
        name, graph = "a random graph", random_graph(5000, 15000, arguments.seed)
    else:
        name, graph = session.name, session.read_graph()
    sizes, labels = session.describe_graph(f"MaxCut of {name}", graph), graph.labels

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems._maxcut import relaxation

        runtime.configure()
        problem, whole = relaxation.maxcut(graph), _has_whole_weights(graph)
        del graph  # a second copy of the edges, which large graphs cannot spare
    solution = session.solve(problem, relaxation.compile_rounding)
    with session.working("rounding"):
        cut = relaxation.round_cut(
            problem, solution, key=arguments.seed, sweeps=session.unless_interrupted(5)
        )
        bound, rounded, polished = float(solution.bound), float(cut.rounded_value), float(cut.value)

    summary = {
        "SDP value": f"{float(solution.objective):.10g}",
        "upper bound": upper_bound(bound, "no cut weighs more"),
        "gap": f"{float(solution.gap):.1e}",
        "rounded cut": f"{rounded:.12g}",
        "best cut": f"{polished:.12g}  ({quality(polished, bound, whole)})",
    }
    figures = {**sizes, "rounded_cut": rounded, "cut": polished}
    arrays, table = (
        {"assignment": cut.assignment, "labels": labels},
        {"vertex": labels, "side": cut.assignment},
    )
    return session.finish(f"MaxCut of {name}", solution, summary, figures, arrays, table)


def _has_whole_weights(graph: Graph) -> bool:
    return bool(np.all(graph.adjacency.data == np.round(graph.adjacency.data)))
