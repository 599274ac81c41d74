import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxsdp
from jaxsdp import io


def planted(is_complex, rng):
    """Data with every kind of cone that both sides meet strictly, and the minimum that Clarabel finds."""
    K = {"f": 2, "l": 2, "q": [1, 4], "r": [3], "s": [3, 2]}
    inside = np.concatenate([[1, 1], [1], [2, 0, 1, 0], [1, 1, 0], np.eye(3).ravel(), np.eye(2).ravel()])
    A = rng.normal(size=(7, 25)).astype(complex if is_complex else float)
    if is_complex:
        K |= {"scomplex": [1, 2], "ycomplex": [2]}
        A[:, 12:] += 1j * rng.normal(size=(7, 13))
    b = A @ np.append(rng.normal(size=2), inside)
    b = np.where(np.arange(7) == 1, b, b.real)
    c = np.append([0, 0], inside) + A.conj().T @ rng.normal(size=7)

    v = cp.Variable(12)
    blocks = [cp.Variable((order, order), hermitian=is_complex, symmetric=not is_complex) for order in (3, 2)]
    x = cp.hstack([v, *(cp.vec(block, order="F") for block in blocks)])
    real = cp.real if is_complex else lambda value: value
    constraints = [
        real(A @ x) == b.real,
        v[2:5] >= 0,
        cp.norm(v[6:9]) <= v[5],
        cp.quad_over_lin(v[11], v[9]) <= 2 * v[10],
    ]
    constraints += [block >> 0 for block in blocks] + ([cp.imag(A[1] @ x) == b[1].imag] if is_complex else [])
    return A, b, c, K, cp.Problem(cp.Minimize(real(c.conj() @ x)), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("is_complex", [False, True])
def test_every_kind_of_cone_gives_the_minimum_and_its_x_and_y(command, tmp_path, is_complex):
    A, b, c, K, value = planted(is_complex, np.random.default_rng(0))
    stored = {"At": scipy.sparse.csc_array(A.conj().T)} if is_complex else {"A": A}
    scipy.io.savemat(tmp_path / "p.mat", {**stored, "b": b, "c": c, "K": K})
    run = command("solve", "p.mat", "--json", "--tol", "1e-7", "--out", "r.npz")
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["objective"] == pytest.approx(value, rel=1e-6)
    x, y = (np.load(tmp_path / "r.npz")[f"sedumi_{name}"] for name in "xy")
    np.testing.assert_allclose((A @ x).real, b.real, atol=1e-5)
    np.testing.assert_allclose([np.vdot(c, x).real, np.vdot(b, y).real], value, rtol=1e-5)


@pytest.mark.parametrize(
    ("A", "b", "c", "status"),
    [([[1, 0], [1, 0]], [1, 2], [0, 1], "infeasible"), ([[0, 1]], [1], [1, 0], "unbounded")],
)
def test_free_variables_alone_can_settle_a_problem(tmp_path, A, b, c, status):
    scipy.io.savemat(tmp_path / "p.mat", {"A": A, "b": b, "c": c, "K": {"f": 1, "l": 1}})
    assert str(jaxsdp.solve(io.read_sedumi(tmp_path / "p.mat")).status) == status


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": {"s": 3}}, "K describes 9 variables"),
        ({"K": {"s": 2, "e": 1}}, "'K.e' is not supported"),
        ({"K": {"s": 10**6}}, "over the limit"),
        ({"c": [0, 1j, -1j, 0]}, "K.scomplex does not list it"),
        ({"b": np.nan}, "not a finite number"),
        ({"K": 2}, "the struct K"),
    ],
)
def test_faults_are_named(tmp_path, change, message):
    scipy.io.savemat(
        tmp_path / "p.mat", {"A": [1, 0, 0, 1], "b": 1, "c": [0, 1, 1, 0], "K": {"s": 2}} | change
    )
    with pytest.raises(io.FormatError, match=message):
        io.read_sedumi(tmp_path / "p.mat")
