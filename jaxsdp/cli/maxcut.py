"""`jaxsdp maxcut` and `jaxsdp demo`."""

import argparse

import numpy as np

import jaxsdp
from jaxsdp.cli.figures import quality, upper_bound
from jaxsdp.cli.session import HURRIED_SWEEPS, Session
from jaxsdp.io import Graph
from jaxsdp.model.graph import random_graph

# The size of the demo's random graph.
_DEMO_VERTICES = 5000
_DEMO_EDGES = 15000
_FLOAT32_INTEGERS = 2**24


def run(arguments: argparse.Namespace) -> int:
    session = Session(arguments)
    if arguments.command == "demo":
        name = "a random graph"
        graph = random_graph(_DEMO_VERTICES, _DEMO_EDGES, arguments.seed)
    else:
        name = session.name
        graph = session.read_graph()
    title = f"MaxCut of {name}"
    sizes = session.describe_graph(title, graph)
    names = graph.names

    with session.working("setting up"):
        from jaxsdp.cli import runtime
        from jaxsdp.problems._maxcut import relaxation, rounding

        runtime.configure(arguments.precision)
        problem = relaxation.maxcut(graph)
        whole = _has_whole_weights(graph)
        exact = None if runtime.is_wide() or _is_exact_in_float32(graph) else graph
        del graph  # a second copy of the edges, which large graphs cannot spare
    solution = session.solve(problem, rounding.compile_rounding)
    with session.working("rounding"):
        sweeps = session.unless_interrupted(HURRIED_SWEEPS)
        cut = rounding.round_cut(problem, solution, key=arguments.seed, sweeps=sweeps)
        bound = float(solution.bound)
        rounded = float(cut.rounded_value)
        polished = float(cut.value)
        if not runtime.is_wide():
            rounded = _weight(problem, exact, np.asarray(cut.rounded_assignment))
            polished = _weight(problem, exact, np.asarray(cut.assignment))

    summary = {
        "SDP value": f"{float(solution.objective):.10g}",
        "upper bound": upper_bound(bound, "no cut weighs more"),
        "gap": f"{float(solution.gap):.1e}",
        "rounded cut": f"{rounded:.12g}",
        "best cut": f"{polished:.12g}  ({quality(polished, bound, whole)})",
    }
    figures = {**sizes, "rounded_cut": rounded, "cut": polished}
    labels = np.arange(1, problem.n + 1) if names is None else names
    arrays = {"assignment": cut.assignment, "labels": labels}
    table = {"vertex": labels, "side": cut.assignment}
    return session.finish(title, solution, summary, figures, arrays, table)


def _has_whole_weights(graph: Graph) -> bool:
    return bool(np.all(graph.adjacency.data == np.round(graph.adjacency.data)))


def _is_exact_in_float32(graph: Graph) -> bool:
    """Whether no sum of the weights at one vertex is rounded."""
    weights = graph.adjacency
    largest = max(weights.data.max(initial=0), -weights.data.min(initial=0))
    return _has_whole_weights(graph) and largest * np.diff(weights.indptr).max() < _FLOAT32_INTEGERS


def _weight(problem: "jaxsdp.Problem", graph: Graph | None, sides: np.ndarray) -> float:
    """Of a cut, added up in float64. Without the graph, C = −W / 4 holds the weights exactly."""
    from jaxsdp.problems._maxcut import rounding

    to_outside = (
        rounding.to_outside(problem.cost, sides > 0) if graph is None else graph.adjacency @ (sides < 0)
    )
    return float(np.asarray(to_outside)[sides > 0].sum(dtype=np.float64))
