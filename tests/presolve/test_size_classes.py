import jax
import numpy as np
import pytest
import scipy.linalg

import jaxsdp


def generalised_eigenproblem(orders, rng):
    """Minimise <C, X> with <B, X> = 1 over blocks, whose value is the least eigenvalue of (C, B)."""
    squares = [rng.normal(size=(2, order, order)) for order in orders]
    C = tuple(a + a.T for a, _ in squares)
    B = tuple(b @ b.T + np.eye(len(b)) for _, b in squares)
    value = min(scipy.linalg.eigvalsh(c, b)[0] for c, b in zip(C, B, strict=True))
    return C, B, value


def test_small_problems_share_their_code_and_keep_their_own_shapes():
    rng = np.random.default_rng(0)
    compiled = []

    def note(event, seconds, **more):
        if "backend_compile" in event:
            compiled.append(more["fun_name"])

    for index, orders in enumerate([(3, 2), (7, 5, 4), (2, 9), (4, 4, 4, 3)]):
        C, B, value = generalised_eigenproblem(orders, rng)
        copies = np.arange(1.0, index + 2)
        problem = jaxsdp.sdp(C, tuple(copies[:, None, None] * b for b in B), copies)
        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            solution = jaxsdp.solve(problem, tol=1e-8)
        finally:
            jax.monitoring.unregister_event_duration_listener(note)
        assert solution.solved
        assert float(solution.objective) == pytest.approx(value, rel=1e-7)
        assert solution.y.shape == solution.measurements.shape == copies.shape
        assert np.asarray(solution.y) @ copies == pytest.approx(value, rel=1e-7)
        X = solution.matrix()
        assert sum(np.vdot(c, x) for c, x in zip(C, X, strict=True)) == pytest.approx(value, rel=1e-7)
        assert sum(np.vdot(b, x) for b, x in zip(B, X, strict=True)) == pytest.approx(1, rel=1e-7)
        assert index == 0 or not compiled
        compiled.clear()
