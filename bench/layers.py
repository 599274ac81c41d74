"""Batches: differentiable layers beside cvxpylayers, and many small MaxCut problems beside SCS."""

import argparse
import importlib.util
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsdp
from bench import process
from bench.report import Report, timed
from bench.run_scs import solve_maxcut

_LAYERS, _GRAPHS, _VERTICES, _SAMPLE = 128, 1000, 100, 20
_TOL = 1e-4
# The peers' tolerances, from the loosest. The first whose gradients are as accurate as ours is timed.
_PEER_TOLS = (1e-4, 1e-6, 1e-8, 1e-10)
# No peer is asked for more accurate gradients than this.
_ENOUGH = 1e-5
_FIRST_CALL_UNITS = 5
_MOST_KERNELS = 300
_SPEED_UPS = {"DIFFCP": 15, "MOREAU": 1}


def layer_data(n: int) -> tuple[np.ndarray, ...]:
    """C, A and b with n constraints and a definite point on each side, and the weights of a linear loss."""
    rng = np.random.default_rng(n)
    first, second, weights = rng.normal(size=(3, _LAYERS, n, n))
    A = rng.normal(size=(_LAYERS, n, n, n))
    A, inside = (A + A.mT) / 2, second @ second.mT / n
    return (
        first @ first.mT / n + 0.1 * np.eye(n),
        A,
        np.einsum("lkij,lij->lk", A, inside),
        weights + weights.mT,
    )


def _ours(tol: float, weights: np.ndarray) -> Any:
    import jax

    def loss(C: Any, A: Any, b: Any, weights: Any) -> Any:
        return (weights * jaxsdp.solve(jaxsdp.sdp(C, A, b), tol=tol).matrix()).sum()

    return jax.jit(lambda *data: jax.vmap(jax.value_and_grad(loss, (0, 1, 2)))(*data, weights)[1])


def _theirs(solver: str, tol: float, weights: np.ndarray) -> Callable[..., Any]:
    import cvxpy as cp
    import jax
    from cvxpylayers.jax import CvxpyLayer

    n = weights.shape[-1]
    X, cost, rows, ends = (
        cp.Variable((n, n), PSD=True),
        cp.Parameter((n, n)),
        cp.Parameter((n, n * n)),
        cp.Parameter(n),
    )
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), [rows @ cp.vec(X, order="C") == ends])
    layer = CvxpyLayer(model, [cost, rows, ends], [X], solver=solver)
    options = {"eps": tol, "max_iters": 100_000, "mode": "dense"} if solver == "DIFFCP" else {}

    def loss(C: Any, A: Any, b: Any) -> Any:
        return (weights * layer(C, A.reshape(_LAYERS, n, -1), b, solver_args=options)[0]).sum()

    return lambda *data: jax.value_and_grad(loss, (0, 1, 2))(*data)[1]


def _error(gradient: Any, way: Any, slopes: np.ndarray) -> float:
    """Of the layers' derivatives along one direction, the median relative to central differences."""
    found = sum(
        np.sum((np.asarray(g) * w).reshape(_LAYERS, -1), axis=1) for g, w in zip(gradient, way, strict=True)
    )
    return float(np.median(np.abs(found / slopes - 1)))


def run_layers(n: int, peer: str | None, wanted: float) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    *data, weights = layer_data(n)
    way = [np.roll(part, 1, axis=0) for part in data]
    solve = jax.jit(jax.vmap(lambda *data: jaxsdp.solve(jaxsdp.sdp(*data), tol=1e-13).matrix()))

    def values(t: float) -> np.ndarray:
        return np.sum(weights * solve(*(a + t * b for a, b in zip(data, way, strict=True))), axis=(1, 2))

    slopes = np.asarray(8 * (values(1e-3) - values(-1e-3)) - values(2e-3) + values(-2e-3)) / 12e-3
    jax.clear_caches()
    for tol in _PEER_TOLS if peer == "DIFFCP" else (_TOL,):
        function = _ours(tol, weights) if peer is None else _theirs(peer, tol, weights)
        gradient, first = timed(function, *jax.device_put(data))
        if (error := _error(gradient, way, slopes)) <= wanted:
            break
    seconds = statistics.median(
        timed(function, *jax.device_put(data))[1] for _ in range(1 if first > 8 and peer else 3)
    )
    result = {"tol": tol, "error": error, "first": first, "seconds": seconds}
    if peer is None:
        result["kernels"] = _ours(tol, weights).lower(*data).compile().as_text().count(" fusion(")
    return result


def gradients(options: argparse.Namespace, report: Report) -> None:
    columns = ("order", "solver", "tol", "error of the gradient", "first call s", "later calls s")
    report.table(f"Value and gradient of {_LAYERS} layers, in float64", *columns)
    peers, targets = {"DIFFCP": "diffcp", "MOREAU": "moreau"}, []
    for n in (10, 20):
        ours = process.call(run_layers, n, None, 0)[0]
        report.row(n, "jaxsdp", *"{tol:g} {error:.0e} {first:.1f} {seconds:.3f}".format(**ours).split())
        for figure, most, what in (
            (ours["first"] / process.unit_seconds(), _FIRST_CALL_UNITS, "units for the first call"),
            (ours["kernels"], _MOST_KERNELS, "kernels"),
        ):
            targets.append((figure <= most, f"at most {most} {what} at order {n}: {figure:.3g}"))
        for peer, module in peers.items():
            if not all(map(importlib.util.find_spec, ("cvxpylayers", module))):
                report.row(n, module, "missing")
                continue
            try:
                theirs = process.call(run_layers, n, peer, max(ours["error"], _ENOUGH))[0]
            except SystemExit as failure:
                report.row(n, module, failure)
                continue
            report.row(n, module, *"{tol:g} {error:.0e} {first:.1f} {seconds:.3f}".format(**theirs).split())
            ratio = theirs["seconds"] / ours["seconds"]
            wanted = _SPEED_UPS[peer]
            targets.append((ratio >= wanted, f"{wanted} times as fast as {module} at order {n}: {ratio:.1f}"))
    for target in targets:
        report.target(*target)


def run_graphs() -> dict[str, Any]:
    import jax

    upper = np.triu(np.random.default_rng(0).random((_GRAPHS, _VERTICES, _VERTICES)) < 0.1, 1)
    graphs = (upper + upper.mT).astype(np.float32)

    @jax.jit
    @jax.vmap
    def pipeline(graph: Any) -> Any:
        problem = jaxsdp.problems.maxcut(graph)
        solution = jaxsdp.solve(problem, tol=1e-4)
        return solution.solved, solution.objective, jaxsdp.problems.round_cut(problem, solution).value

    (solved, values, cuts), first = timed(pipeline, graphs)
    figures = {"first": first, "seconds": statistics.median(timed(pipeline, graphs)[1] for _ in range(3))}
    figures |= {"solved": int(solved.sum()), "quality": float((cuts / values).mean())}
    if importlib.util.find_spec("scs"):
        theirs, seconds = timed(
            lambda: [solve_maxcut(graph.astype(float), 1e-4) for graph in graphs[:_SAMPLE]]
        )
        figures |= {
            "scs": seconds * _GRAPHS / _SAMPLE,
            "error": float(np.abs(values[:_SAMPLE] / np.array(theirs) - 1).max()),
        }
    return figures


def graphs(options: argparse.Namespace, report: Report) -> None:
    result = {"scs": np.nan, "error": np.nan} | process.call(run_graphs)[0]
    columns = ("solved", "cut over value", "first call s", "compiled s", "SCS s", "largest difference")
    title = f"{_GRAPHS:,} graphs of {_VERTICES} vertices to 1e-4, with rounding; SCS is timed on {_SAMPLE}"
    report.table(title, *columns)
    report.row(
        *"{solved} {quality:.3f} {first:.1f} {seconds:.2f} {scs:.0f} {error:.0e}".format(**result).split()
    )
    report.target(result["solved"] == _GRAPHS and result["seconds"] <= 2, "all solved within 2 s")
    ratio = result["scs"] / result["seconds"]
    report.target(ratio >= 50, f"50 times faster than a loop over SCS: {ratio:.0f}")


PARTS = {"gradients": gradients, "graphs": graphs}
QUICK = list(PARTS)
