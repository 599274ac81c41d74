"""`jaxsdp maxcut` and `jaxsdp demo`."""

import argparse
import math

import numpy as np

from jaxsdp.cli.figures import round_up, upper_bound
from jaxsdp.cli.session import Session
from jaxsdp.io import Graph, read_graph
from jaxsdp.model.graph import random_graph


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if arguments.command == "demo":
        name, graph = "a random graph", random_graph(5000, 15000, arguments.seed)
    else:
        with session.working("reading"):
            name, graph = arguments.file.name, read_graph(arguments.file, format=arguments.format)
    sizes = session.describe(f"MaxCut of {name}", graph)

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems import cuts

        runtime.configure()
        problem, whole = cuts.maxcut(graph), _has_whole_weights(graph)
        del graph  # a second copy of the edges, which large graphs cannot spare
    solution = session.solve(problem, cuts.compile_rounding)
    with session.working("rounding"):
        cut = cuts.round_cut(problem, solution, key=arguments.seed)
        bound, rounded, polished = float(solution.bound), float(cut.rounded_value), float(cut.value)

    summary = {
        "SDP value": f"{float(solution.objective):.10g}",
        "upper bound": upper_bound(bound, "no cut weighs more"),
        "gap": f"{float(solution.gap):.1e}",
        "rounded cut": f"{rounded:.12g}",
        "best cut": f"{polished:.12g}  ({_quality(polished, bound, whole)})",
    }
    figures = {**sizes, "rounded_cut": rounded, "cut": polished}
    return session.finish(f"MaxCut of {name}", solution, summary, figures, {"assignment": cut.assignment})


def _has_whole_weights(graph: Graph) -> bool:
    return bool(np.all(graph.adjacency.data == np.round(graph.adjacency.data)))


def _quality(cut: float, bound: float, whole: bool) -> str:
    """How close a cut provably is to the best. With whole weights, the best is a whole number too."""
    if not math.isfinite(bound):
        return "no bound to compare it with"
    most = math.floor(bound) if whole else bound
    if cut >= most:
        return "proved optimal"
    within = f"within {round_up(most - cut, 10 if whole else 3):.10g}"
    if cut <= 0:
        return f"{within} of the optimum"
    return f"at least {math.floor(1e4 * cut / most) / 100:.2f}% of the optimum, and {within} of it"
