"""The two experiments of Duchi, Hinder, Naber and Ye's conic descent paper, and completion at scale."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from bench import process
from bench.images import scene
from bench.report import Report, timed
from jaxsdp import ConicDescent, FrankWolfe, operators, problems, simulate

_IMAGES, _MASKS, _TRACE_WEIGHT, _STEPS = 50, 10, 5e-5, 500
_INSTANCES, _BUDGET = 50, 50_000


def _with_noise(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At 20 dB."""
    return values + 0.1 * np.sqrt(np.mean(values**2)) * rng.normal(size=values.shape)


@functools.partial(jax.jit, static_argnums=0)
def _run_until(
    solver: Any, problem: jaxsdp.Problem, goal: float, steps: int, products: float
) -> tuple[Any, Any]:
    """The objective, and the products with a vector, once any of the three limits is reached."""

    def objective(state: Any) -> Any:
        return problem.objective(state.mixture.cost_value, state.mixture.z)

    def going(state: Any) -> Any:
        return (objective(state) > goal) & (state.steps < steps) & (state.products < products)

    state = jax.lax.while_loop(going, lambda state: solver.step(problem, state), solver.init(problem, 0))
    return objective(state), state.products


def _quartiles(values: Any, form: str) -> list[str]:
    return [format(value, form) for value in np.quantile(values, [0, 0.25, 0.5, 0.75, 1])]


_QUARTILES = "least", "quartile", "median", "quartile", "most"


def products(options: argparse.Namespace, report: Report) -> None:
    """What conic descent needs to match 500 Frank-Wolfe steps whose trace bound is ten times too large."""
    jax.config.update("jax_enable_x64", True)
    solvers = {
        "plain": ConicDescent(rank=3, greedy_every=None),
        "greedy": ConicDescent(rank=3, greedy_every=100),
    }
    shares: dict[str, list[float]] = {name: [] for name in solvers}
    for seed in range(_IMAGES):
        rng = np.random.default_rng(seed)
        operator = operators.coded_dct(rng.choice([-1.0, 1.0], (_MASKS, 32 * 32)))
        b = _with_noise(simulate.intensities(operator, scene((32, 32), seed).ravel()).ravel(), rng)
        state = functools.partial(
            jaxsdp.sdp, _TRACE_WEIGHT * scipy.sparse.eye_array(32 * 32), operator, jaxsdp.LeastSquares(b)
        )
        goal, spent = _run_until(FrankWolfe(rank=3), state(max_trace=b.sum()), -np.inf, _STEPS, np.inf)
        for name, solver in solvers.items():
            shares[name].append(float(_run_until(solver, state(), goal, 10 * _STEPS, np.inf)[1] / spent))
    report.table(f"Products as a share of Frank-Wolfe's, on {_IMAGES} images", "conic descent", *_QUARTILES)
    for name, values in shares.items():
        report.row(name, *_quartiles(values, ".2f"))


def greedy(options: argparse.Namespace, report: Report) -> None:
    """Noisy completion of order 100 and rank 3, with a corner seen in full, after 50,000 products."""
    jax.config.update("jax_enable_x64", True)
    solvers = {"none": ConicDescent(rank=3, greedy_every=None)}
    solvers |= {
        f"rank {rank}": ConicDescent(rank=rank, greedy_every=100, greedy_steps=500) for rank in (2, 3, 4, 5)
    }
    errors: dict[str, list[float]] = {name: [] for name in solvers}
    rows, columns = np.triu_indices(100)
    for seed in range(_INSTANCES):
        rng = np.random.default_rng(seed)
        # Every instance has the same places, so that one compilation serves all.
        seen = (columns < 10) | (np.random.default_rng(0).random(rows.size) < 0.1)
        factor = rng.normal(size=(100, 3))
        values = _with_noise((factor @ factor.T)[rows[seen], columns[seen]], rng)
        problem = problems.matrix_completion(100, rows[seen], columns[seen], values)
        found = {
            name: float(_run_until(solver, problem, -np.inf, 10**6, _BUDGET)[0])
            for name, solver in solvers.items()
        }
        least = min(
            float(jaxsdp.solve(problem, jaxsdp.LowRank(rank=24), tol=1e-7, max_steps=20_000).objective),
            *found.values(),
        )
        for name, value in found.items():
            errors[name].append((value - least) / float(values @ values))
    report.table(
        f"Completion: excess objective over ‖b‖², on {_INSTANCES} instances", "greedy step", *_QUARTILES
    )
    for name, excess in errors.items():
        report.row(name, *_quartiles(excess, ".0e"))


def completion(options: argparse.Namespace, report: Report) -> None:
    """Order 1e5 and rank 5 from 5e6 entries, with default options in float64. The rank is not given."""
    result, run = process.call(run_completion, 100_000)
    report.table(
        "Completion at scale", "status", "steps", "error", "set-up s", "first call s", "compiled s", "peak GB"
    )
    seconds = (f"{result[name]:.1f}" for name in ("setup", "first", "compiled"))
    report.row(
        result["status"], result["steps"], f"{result['error']:.1e}", *seconds, f"{run.megabytes / 1000:.2f}"
    )
    met = result["error"] <= 1e-3 and result["setup"] + result["first"] <= 120
    report.target(met, "a relative error of 1e-3 within 2 minutes, with set-up and compiling")


def run_completion(n: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truth, (rows, columns) = rng.normal(size=(n, 5)), rng.integers(n, size=(2, 50 * n))
    values = np.einsum("ij,ij->i", truth[rows], truth[columns])
    problem, setup = timed(problems.matrix_completion, n, rows, columns, values)
    solution, first = timed(jaxsdp.solve, problem)
    factor = np.asarray(solution.factor)
    own, cross, true = (
        np.sum((a.T @ b) ** 2) for a, b in ((factor, factor), (factor, truth), (truth, truth))
    )
    return {
        "status": str(solution.status),
        "steps": int(solution.steps),
        "error": (abs(own - 2 * cross + true) / true) ** 0.5,  # in the Frobenius norm, over the whole matrix
        "setup": setup,
        "first": first,
        "compiled": timed(jaxsdp.solve, problem)[1],
    }


PARTS = {"products": products, "greedy": greedy, "completion": completion}
QUICK = list(PARTS)
