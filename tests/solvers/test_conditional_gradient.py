"""What SketchyCGAL, FrankWolfe and ConicDescent share: the implicit iterate, its samples and its memory."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import ConicDescent, FrankWolfe, LowRank, SketchyCGAL, problems
from jaxsdp.linalg.promotion import standard_promotion
from tests.cases import case, measure

SAMPLES = 20_000


@functools.cache
def run_with_dense_copy(solver, kind):
    """A scan of the user's own, and X rebuilt from each step's eigenvector, trace and cost alone."""
    reference = case(*kind)

    def step(state, _):
        new = solver.step(reference.problem, state)
        return new, (new.warm[:, 0], new.mixture.size, new.mixture.cost_value)

    first = solver.init(reference.problem, 3)
    state, history = jax.lax.scan(step, first, length=25)
    X = float(first.mixture.size) * np.outer(first.warm, first.warm.conj())
    for vector, size, cost_value in zip(*map(np.asarray, history), strict=True):
        atom = np.outer(vector, vector.conj())
        system = [
            [np.trace(X).real, 1],
            [np.vdot(reference.cost, X).real, np.vdot(reference.cost, atom).real],
        ]
        keep, weight = np.linalg.lstsq(system, [size, cost_value])[0]
        assert min(keep, weight) > -1e-9
        X = keep * X + weight * atom
    return reference, state, solver.solution(reference.problem, state), X


GAUSSIAN = [
    (SketchyCGAL(rank=4, samples=SAMPLES), ("dense", "equality", "fixed", "complex")),
    (FrankWolfe(rank=4, samples=SAMPLES), ("sparse", "softplus", "fixed", "real")),
]
EXTREME = (FrankWolfe(rank=4, samples=SAMPLES, sampling="extreme"), ("sparse", "squares", "fixed", "complex"))
CONIC = (ConicDescent(rank=4, greedy_every=None, correct_trace=False), ("dense", "squares", "free", "real"))


@pytest.mark.parametrize(("solver", "kind"), [*GAUSSIAN, EXTREME, CONIC], ids=str)
def test_the_state_describes_the_dense_iterate(solver, kind):
    reference, state, solution, X = run_with_dense_copy(solver, kind)
    sketch = state.mixture.sketch
    np.testing.assert_allclose(solution.measurements, measure(reference.matrices, X), atol=1e-7)
    with standard_promotion():
        omega = np.stack([sketch.test_column(j) for j in range(4)], axis=1)
    np.testing.assert_allclose(sketch.image, X @ omega, atol=1e-7)
    trace = np.trace(X).real - (0 if solver.correct_trace else solution.sketch_errors[-1])
    assert np.trace(solution.matrix()).real == pytest.approx(float(trace))
    assert solution.steps == 25


def departure(samples, X):
    """The largest error of the samples' second moments, in standard errors."""
    products = np.einsum("ki,kj->kij", samples, np.conj(samples))
    return np.max(np.abs(products.mean(axis=0) - X) / (products.std(axis=0) / len(samples) ** 0.5 + 1e-6))


@pytest.mark.parametrize(("solver", "kind"), [*GAUSSIAN, EXTREME], ids=str)
def test_the_samples_have_the_iterate_as_their_second_moment(solver, kind):
    _, _, solution, X = run_with_dense_copy(solver, kind)
    samples = np.asarray(solution.samples)
    assert departure(samples, X) < 4.5
    assert departure(samples / 3**0.5, X) > 50  # without the factor √α
    if getattr(solver, "sampling", "") == "extreme":
        np.testing.assert_allclose(np.sum(np.abs(samples) ** 2, axis=1), 3)
    else:
        fourth = np.mean(np.abs(samples) ** 4, axis=0) / np.diag(X).real ** 2
        np.testing.assert_allclose(fourth, 2 if np.iscomplexobj(X) else 3, rtol=0.15)


def ring(n):
    edges = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    return problems.maxcut(edges + edges.T)


def test_compiled_memory_is_linear_and_the_state_holds_nothing_more():
    problem = ring(10**6)
    # Beside z and the warm start, in vectors of length n.
    for solver, vectors in ((SketchyCGAL(), 11), (FrankWolfe(rank=0), 1), (ConicDescent(rank=4), 5)):
        state = jax.eval_shape(solver.init, problem, jax.random.key(0))
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) // problem.n == vectors + 2
        memory = jax.jit(solver.step).lower(problem, state).compile().memory_analysis()
        total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        assert total / problem.n < 1200


@pytest.mark.parametrize("solver", [SketchyCGAL(samples=2), FrankWolfe(), ConicDescent(), LowRank()], ids=str)
def test_a_float32_solve_lowers_for_accelerators_without_widening(solver):
    def solve(C, A, b):
        target = b if isinstance(solver, SketchyCGAL) else jaxsdp.LeastSquares(b)
        trace = None if isinstance(solver, ConicDescent) else 1.0
        return jaxsdp.solve(jaxsdp.sdp(C, A, target, max_trace=trace), solver).objective

    data = jnp.ones((300, 300), jnp.complex64), jnp.ones((2, 300, 300), jnp.float32), jnp.ones(2, jnp.float32)
    text = jax.jit(solve).trace(*data).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"tensor<[\dx]*\d\dx[\dx]*(f64|complex<f64>)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SketchyCGAL(rank=-1), "rank"),
        (lambda: SketchyCGAL(eigensolver="arpack"), "'lanczos' or 'power'"),
        (lambda: SketchyCGAL(dual_bound=0), "dual_bound"),
        (lambda: FrankWolfe(samples=1.5), "samples"),
        (lambda: FrankWolfe(sharpness=np.nan), "sharpness"),
        (lambda: ConicDescent(rank=0), "rank"),
        (lambda: ConicDescent(greedy_every=0), "greedy_every"),
        (lambda: jaxsdp.solve(case("dense", "equality", "free", "real").problem, SketchyCGAL()), "max_trace"),
        (lambda: jaxsdp.solve(case("dense", "squares", "free", "real").problem, FrankWolfe()), "max_trace"),
        (lambda: jaxsdp.solve(case("dense", "squares", "free", "real").problem, SketchyCGAL()), "for a loss"),
        (lambda: jaxsdp.solve(case("dense", "equality", "fixed", "real").problem, ConicDescent()), "cone"),
        (lambda: jaxsdp.solve(case("dense", "equality", "capped", "real").problem, LowRank()), "no pattern"),
        (lambda: jaxsdp.solve(case("low rank", "ball 1", "fixed", "real").problem, FrankWolfe()), "Ball"),
    ],
)
def test_bad_settings_and_unsuitable_problems_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
