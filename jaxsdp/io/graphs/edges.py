"""From the edges in a file to a graph, with errors that point at the line."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsdp.io.source import Source
from jaxsdp.io.text import Line, Text
from jaxsdp.model.graph import ConflictingEdge, Graph, from_edges

MERGE_HINT = "an undirected edge needs a single weight, or --merge sum, max or mean"
_FOR_QUBO = "for a QUBO, use jaxsdp qubo"
# The rows of a Laplacian that was printed to six digits sum to less than this share of its largest entry.
_ZERO_SUM = 1e-5


def check_vertices(text: Text, header: Line, n: int) -> None:
    if n < 1:
        raise text.error(header.number, "a graph needs at least one vertex")
    text.source.check_size(header.number, n, "vertices")


def not_vertices(values: np.ndarray, n: int) -> np.ndarray:
    return np.clip(np.floor(values), 1, n) != values


def to_graph(text: Text, header: Line, table: np.ndarray, n: int, merge: str | None) -> Graph:
    """A graph on `n` vertices from the rows (i, j) or (i, j, weight) that follow `header`, counted from 1."""
    return join(text, n, listed(text, header, table, n), merge, lambda row: text.line_of(row, header))


def listed(text: Text, header: Line, table: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heads, tails and weights of such rows."""
    check_vertices(text, header, n)
    ends = table[:, :2]
    if (wrong := not_vertices(ends, n)).any():
        row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
        line = text.line_of(int(row), header)
        hint = (
            "; this format counts from 1, so read other ids as a plain edge list, with # before the header"
            if ends[row, column] == 0
            else ""
        )
        raise text.error(
            line.number, f"vertex {line.words[column]} is not a whole number from 1 to {n:,}{hint}"
        )
    heads = ends[:, 0].astype(np.int32) - 1
    tails = ends[:, 1].astype(np.int32) - 1
    weights = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    return heads, tails, weights


def join(
    text: Text,
    n: int,
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    merge: str | None,
    line_of: Callable[[int], Line],
    labels: np.ndarray | None = None,
    hint: str = "",
) -> Graph:
    """A graph from heads, tails and weights. `line_of` finds the line of an edge."""
    heads, tails, weights = edges
    try:
        graph = dataclasses.replace(from_edges(n, *edges, merge), names=labels)
    except ConflictingEdge as conflict:
        first = conflict.first
        second = conflict.second
        ends = (end[second] + 1 if labels is None else labels[end[second]] for end in (heads, tails))
        edge = " ".join(word for end in ends for word in str(end).split())
        raise text.error(
            line_of(second).number,
            f"the edge {edge} has weight {weights[second]:.16g} here, "
            f"but {weights[first]:.16g} on line {line_of(first).number}; {MERGE_HINT}{hint}",
        ) from None
    return noted(graph, *check_diagonal(text.source, n, edges, is_matrix=labels is None))


def check_diagonal(
    source: Source, n: int, edges: tuple[np.ndarray, np.ndarray, np.ndarray], is_matrix: bool
) -> list[str]:
    """A diagonal beside negative entries is the mark of a Laplacian, a QUBO or a cost matrix.

    A matrix with that mark is refused, unless the user has named the format. Otherwise this returns a note.
    """
    heads, tails, weights = edges
    is_loop = heads == tails
    if not weights[is_loop].any():
        return []
    if not (weights.min() < 0 or source.ending == ".sparse"):
        is_weighted = is_matrix and np.ptp(weights) > 0 and 2 * np.count_nonzero(weights[is_loop]) > n
        return [f"its diagonal is left out; {_FOR_QUBO}"] if is_weighted else []
    sums = np.bincount(heads, weights, n)
    both_ways = sums + np.bincount(tails, weights * ~is_loop, n)  # where one triangle stands for both
    is_laplacian = min(np.abs(each).max() for each in (sums, both_ways)) <= _ZERO_SUM * np.abs(weights).max()
    what = "a Laplacian, whose rows sum to zero" if is_laplacian else "a QUBO or a cost matrix"
    other = "" if is_laplacian else f"; {_FOR_QUBO}"
    if is_matrix and not source.is_stated:
        remedy = "give the adjacency matrix, or name the --format to read it without its diagonal"
        raise source.error(None, f"this has a diagonal, and looks like {what}; {remedy}{other}")
    return [f"with its self-loops and signs this could be {what}; it was read as a graph{other}"]


def noted(graph: Graph, *notes: str) -> Graph:
    return dataclasses.replace(graph, notes=(*notes, *graph.notes))
