"""Derivatives with default options: a sweep of their errors, and their cost on large problems."""

import argparse
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsdp
from bench import process
from bench.report import Report, timed
from jaxsdp.model.graph import random_graph

_TRIALS = 50
_VERTICES = 10_000
_EDGES = 20_000
_DENSE_ORDER = 800
_TRAINING_STEPS = 30


def sweep(options: argparse.Namespace, report: Report) -> None:
    from tests import gradient_cases as cases

    columns = ("family", "bits", "solved", "finite", "compared", "median error", "largest error")
    count = options.trials or _TRIALS
    report.table(f"Gradients of a linear loss on X, on {count} problems of each family", *columns)
    all_errors: list[float] = []
    all_finite: list[bool] = []
    for name, family in cases.FAMILIES.items():
        arrays = cases.instances(family, count)
        right = cases.right_gradients(family, *arrays)
        for dtype in (np.float32, np.float64):
            found, solved = cases.gradients(family, dtype, *arrays)
            finite = np.isfinite(found).all(axis=(1, 2))
            errors = cases.errors(found, right)
            errors = errors[np.isfinite(errors)]
            figures = f"{np.median(errors):.0e}", f"{errors.max():.0e}"
            report.row(name, np.finfo(dtype).bits, solved.sum(), finite.sum(), errors.size, *figures)
            all_errors.extend(errors)
            all_finite.extend(finite)
    report.target(max(all_errors) <= 0.05, f"no finite gradient is over 5% wrong: {max(all_errors):.2%}")
    report.target(np.median(all_errors) < 1e-3, f"the median is under 0.1%: {np.median(all_errors):.0e}")
    report.target(np.mean(all_finite) >= 0.98, f"98% are finite: {np.mean(all_finite):.1%}")


def _times(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    result, first = timed(function, *arguments)
    return result, first, statistics.median(timed(function, *arguments)[1] for _ in range(3))


def run_sparse(bits: int) -> dict[str, Any]:
    """The loss is a weighted sum of X over the edges, and is written with the factor."""
    import jax
    import scipy.sparse

    jax.config.update("jax_enable_x64", bits == 64)
    graph = random_graph(_VERTICES, _EDGES, seed=0)
    rows, columns = scipy.sparse.triu(graph.adjacency, 1, format="csr").tocoo().coords
    rng = np.random.default_rng(0)
    weights, by_edge = jax.device_put((rng.uniform(0.5, 1.5, rows.size), rng.normal(size=rows.size)))

    def loss(weights: Any) -> Any:
        factor = jaxsdp.solve(jaxsdp.problems.maxcut(graph, weights=weights)).factor
        return (factor[rows] * factor[columns]).sum(axis=1) @ by_edge

    def solve(weights: Any) -> Any:
        return jaxsdp.solve(jaxsdp.problems.maxcut(graph, weights=weights)).solved

    _, _, solve_seconds = _times(jax.jit(solve), weights)
    (_, gradient), first, seconds = _times(jax.jit(jax.value_and_grad(loss)), weights)
    return {
        "solve": solve_seconds,
        "first": first,
        "seconds": seconds,
        "finite": bool(np.isfinite(gradient).all()),
    }


def run_dense() -> dict[str, Any]:
    """Adam moves the weights of a complete graph, so that X comes near a planted partition."""
    import jax
    import optax

    rng = np.random.default_rng(0)
    sides = rng.choice([-1.0, 1.0], _DENSE_ORDER)
    weights = jax.device_put(rng.normal(size=(_DENSE_ORDER, _DENSE_ORDER)))
    optimiser = optax.adam(0.03)

    def loss(weights: Any) -> Any:
        matrix = jaxsdp.solve(jaxsdp.problems.maxcut(weights + weights.T)).matrix()
        return ((matrix - np.outer(sides, sides)) ** 2).mean()

    @jax.jit
    def step(weights: Any, state: Any) -> Any:
        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    state, losses, times = optimiser.init(weights), [], []
    for _ in range(_TRAINING_STEPS):
        (weights, state, value), seconds = timed(step, weights, state)
        losses.append(float(value))
        times.append(seconds)
    return {"before": losses[0], "after": losses[-1], "first": times[0], "seconds": statistics.median(times)}


def large(options: argparse.Namespace, report: Report) -> None:
    columns = ("bits", "solve s", "value and gradient s", "first call s", "peak MB")
    report.table(f"A loss on the factor of a random graph with {_VERTICES:,} vertices", *columns)
    runs = {bits: process.call(run_sparse, bits) for bits in (32, 64)}
    for bits, (figures, run) in runs.items():
        report.row(
            bits, *"{solve:.2f} {seconds:.2f} {first:.1f}".format(**figures).split(), round(run.megabytes)
        )
    for bits, (figures, run) in runs.items():
        ratio = figures["seconds"] / figures["solve"]
        report.target(figures["finite"] and run.megabytes <= 1000, f"float{bits}: finite, within 1 GB")
        report.target(ratio <= 4, f"float{bits}: at most 4 times a solve: {ratio:.1f}")

    figures, _ = process.call(run_dense)
    report.table(
        f"Training a dense layer of order {_DENSE_ORDER}", "first loss", "last loss", "first call s", "step s"
    )
    report.row(*"{before:.3f} {after:.3f} {first:.1f} {seconds:.2f}".format(**figures).split())
    report.target(figures["after"] < figures["before"] / 2, f"{_TRAINING_STEPS} steps halve the loss")


PARTS = {"sweep": sweep, "large": large}
QUICK = ["large"]
DEFAULT = list(PARTS)
