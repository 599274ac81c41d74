"""Layers in training: Sudoku beside unrolled descent, and CVXPY models beside cvxpylayers with diffcp."""

import argparse
import contextlib
import importlib.util
import json
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from bench import process
from bench.report import Report, timed

_NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "layer.ipynb"
_EXAMPLES = 64
_UNROLLED_STEPS, _UNROLLED_RANK = 60, 12
_MOST_SLOWDOWN = 3
_BATCH = 128
_AGREEMENT = 1e-3
# diffcp's tolerances, from the loosest. The first at which it agrees with the last is timed.
_PEER_TOLS = (1e-4, 1e-6, 1e-8, 1e-10)
_SPEED_UP = 10


def _median_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    return statistics.median(timed(function, *arguments)[1] for _ in range(3))


def _unrolled(C: Any) -> Any:
    off_diagonal = C - jnp.diag(jnp.diag(C))
    step_size = 1 / jnp.linalg.norm(off_diagonal)

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        factor, momentum = carry
        moved = factor - step_size * off_diagonal @ factor + 0.8 * momentum
        moved /= jnp.linalg.norm(moved, axis=1, keepdims=True)
        return (moved, moved - factor), None

    start = jax.random.normal(jax.random.key(0), (len(C), _UNROLLED_RANK))
    factor = jax.lax.scan(step, (start, 0 * start), length=_UNROLLED_STEPS)[0][0]
    return factor @ factor[0]


def run_sudoku() -> dict[str, list[float]]:
    """Milliseconds for an example with its gradient, at the notebook's first and last weights."""
    notebook: dict[str, Any] = {}
    for cell in json.loads(_NOTEBOOK.read_text())["cells"]:
        if cell["cell_type"] == "code" and "plt.show" not in (source := "".join(cell["source"])):
            with contextlib.redirect_stdout(sys.stderr):
                exec(source, notebook)
    signs, given = notebook["held_signs"][:_EXAMPLES], notebook["held_given"][:_EXAMPLES]

    def solved(C: Any, smoothing: float | None) -> Any:
        problem = jaxsdp.sdp(C, jaxsdp.operators.diagonal(len(C)), 1.0)
        return jaxsdp.solve(problem, smoothing=smoothing).matrix()[0]

    def milliseconds(first_row: Callable[[Any], Any]) -> list[float]:
        def loss(S: Any, signs: Any, given: Any) -> Any:
            folded = jnp.vstack([S[0] + (given * signs) @ S[1:], S[1:] * ~given[:, None]])
            return jnp.sum(jnp.where(given, 0, first_row(folded @ folded.T)[1:] - signs) ** 2)

        gradient = jax.jit(jax.grad(lambda S: jax.vmap(loss, (None, 0, 0))(S, signs, given).sum()))
        timed(gradient, notebook["S"])
        return [1e3 * _median_seconds(gradient, notebook[name]) / _EXAMPLES for name in ("untrained", "S")]

    layers = {"unrolled": _unrolled, "smoothed": lambda C: solved(C, 0.1), "exact": lambda C: solved(C, None)}
    return {name: milliseconds(layer) for name, layer in layers.items()}


def sudoku(options: argparse.Namespace, report: Report) -> None:
    times = process.call(run_sudoku)[0]
    report.table("Milliseconds for a Sudoku example with its gradient", "layer", "untrained", "trained")
    for name, pair in times.items():
        report.row(name, *(f"{each:.2f}" for each in pair))
    ratio = max(np.divide(times["smoothed"], times["unrolled"]))
    report.target(
        ratio <= _MOST_SLOWDOWN, f"the notebook's layer within {_MOST_SLOWDOWN} times that: {ratio:.1f}"
    )


def _difference(first: Any, second: Any) -> float:
    """Relative, in the worst of the results and gradients, as the median over the batch."""

    def relative(ours: Any, theirs: Any) -> float:
        error, size = (
            np.linalg.norm(np.reshape(each, (_BATCH, -1)), axis=1) for each in (ours - theirs, theirs)
        )
        return float(np.median(error / size))

    return max(jax.tree.leaves(jax.tree.map(relative, first, second)))


def run_model(name: str) -> dict[str, float]:
    from cvxpylayers.jax import CvxpyLayer

    from jaxsdp.cvxpy import layer
    from tests import cvxpy_layers

    jax.config.update("jax_enable_x64", True)
    model, parameters, variables, draw = getattr(cvxpy_layers, name)()
    rng = np.random.default_rng(0)
    data = [jnp.array(each) for each in zip(*(draw(rng) for _ in range(_BATCH)), strict=True)]
    weights = rng.normal(size=variables[0].shape)

    def with_gradient(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
        def loss(*values: Any) -> Any:
            (result,) = function(*values, **keywords)
            return jnp.sum(weights * result), result

        return jax.grad(loss, tuple(range(len(data))), has_aux=True)

    ours = jax.jit(with_gradient(layer(model, parameters, variables)))
    found, first = timed(ours, *data)
    peer = CvxpyLayer(model, parameters, variables, solver="DIFFCP")
    theirs = [with_gradient(peer, solver_args={"eps": tol, "mode": "dense"}) for tol in _PEER_TOLS]
    exact = theirs[-1](*data)
    fastest = next(each for each in theirs if _difference(each(*data), exact) <= _AGREEMENT)
    seconds = [_median_seconds(each, *data) for each in (ours, fastest)]
    return {"first": first, "ours": seconds[0], "theirs": seconds[1], "error": _difference(found, exact)}


def models(options: argparse.Namespace, report: Report) -> None:
    if not all(map(importlib.util.find_spec, ("cvxpylayers", "diffcp"))):
        report.target(False, "the models need cvxpylayers and diffcp")
        return
    from tests import cvxpy_layers

    columns = "model", "first call s", "compiled s", "cvxpylayers s", "difference"
    report.table(f"Results and gradients of {_BATCH} CVXPY layers, in float64", *columns)
    results = []
    for make in cvxpy_layers.MODELS:
        results.append(process.call(run_model, make.__name__)[0])
        report.row(
            make.__name__, *"{first:.1f} {ours:.3f} {theirs:.3f} {error:.0e}".format(**results[-1]).split()
        )
    report.target(all(each["error"] <= _AGREEMENT for each in results), f"all agree to {_AGREEMENT:g}")
    ratio = statistics.geometric_mean(each["theirs"] / each["ours"] for each in results)
    report.target(ratio >= _SPEED_UP, f"{_SPEED_UP} times as fast, as a geometric mean: {ratio:.1f}")


PARTS = {"sudoku": sudoku, "models": models}
QUICK: list[str] = []
