"""The two experiments of Duchi, Hinder, Naber and Ye's conic descent paper."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from bench.images import scene
from bench.report import Report
from jaxsdp import ConicDescent, FrankWolfe, operators, problems, simulate

_TRIALS = 50
_MASKS, _TRACE_WEIGHT, _STEPS = 10, 5e-5, 500
_BUDGET = 50_000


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
    trials = options.trials or _TRIALS
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        operator = operators.coded_dct(rng.choice([-1.0, 1.0], (_MASKS, 32 * 32)))
        b = _with_noise(simulate.intensities(operator, scene((32, 32), seed).ravel()).ravel(), rng)
        state = functools.partial(
            jaxsdp.sdp, _TRACE_WEIGHT * scipy.sparse.eye_array(32 * 32), operator, jaxsdp.LeastSquares(b)
        )
        goal, spent = _run_until(FrankWolfe(rank=3), state(max_trace=b.sum()), -np.inf, _STEPS, np.inf)
        for name, solver in solvers.items():
            shares[name].append(float(_run_until(solver, state(), goal, 10 * _STEPS, np.inf)[1] / spent))
    report.table(f"Products as a share of Frank-Wolfe's, on {trials} images", "conic descent", *_QUARTILES)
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
    trials = options.trials or _TRIALS
    for seed in range(trials):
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
    report.table(f"Completion: excess objective over ‖b‖², on {trials} instances", "greedy step", *_QUARTILES)
    for name, excess in errors.items():
        report.row(name, *_quartiles(excess, ".0e"))


PARTS = {"products": products, "greedy": greedy}
QUICK = list(PARTS)
