import numpy as np
import pytest
import scipy.sparse

from jaxsdp.conic.elimination import eliminate


@pytest.mark.parametrize("spread", [0, 8])
@pytest.mark.parametrize("seed", range(30))
def test_elimination_keeps_the_equations_and_the_costs_in_any_units(seed, spread):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(8, 15)) * (rng.random((8, 15)) < rng.choice([0.2, 0.5, 1]))
    # The last row and the last free variable are redundant.
    matrix[7] = matrix[0] / 3 - matrix[1] / 7
    matrix[:, 14] = matrix[:, 13] / 3
    point = rng.normal(size=15)
    b = matrix @ point
    cost = rng.normal(size=8) @ matrix + np.append(rng.normal(size=10), np.zeros(5))
    rows, columns, unit = (10 ** rng.uniform(-spread, spread, size) for size in (8, 15, None))
    scaled = scipy.sparse.csr_array(rows[:, None] * matrix * columns)

    reduced = eliminate(scaled, rows * b, unit * cost * columns, 10)
    assert not (reduced.inconsistent or reduced.slides)
    values = (point / columns)[:10]
    multipliers = rng.normal(size=reduced.b.size) * unit / rows[reduced.kept]
    v, y = reduced.restore(values, multipliers)
    v = v * columns
    y = y * rows / unit
    dual_slack = (reduced.cost - multipliers @ reduced.matrix) / (unit * columns[:10])
    np.testing.assert_allclose(matrix @ v, b, atol=1e-9)
    np.testing.assert_allclose((reduced.matrix @ values - reduced.b) / rows[reduced.kept], 0, atol=1e-9)
    assert cost @ v == pytest.approx((reduced.cost @ values + reduced.offset) / unit, abs=1e-9)
    np.testing.assert_allclose(cost - y @ matrix, np.append(dual_slack, np.zeros(5)), atol=1e-9)

    cost[14] += 1e-3
    reduced = eliminate(scaled, rows * b, unit * cost * columns, 10)
    ray = reduced.primal_ray(values) * columns
    assert reduced.slides and not reduced.inconsistent and cost @ ray < 0
    np.testing.assert_allclose(matrix @ ray / np.abs(ray).max(), 0, atol=1e-9)

    # Only with every variable free does elimination see all redundant rows.
    b[7] += 1e-3
    reduced = eliminate(scaled, rows * b, np.zeros(15), 0)
    ray = reduced.dual_ray(np.zeros(0)) * rows
    assert reduced.inconsistent and not reduced.slides and b @ ray > 0
    np.testing.assert_allclose(ray @ matrix / np.abs(ray).max(), 0, atol=1e-9)
