"""Run by test_devices.py in a process that simulates four devices."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsdp
from jaxsdp import operators, problems, simulate
from tests import phase_cases, reference

rng = np.random.default_rng(0)
assert jax.device_count() == 4


def sizes_in(text):
    return [np.prod(list(map(int, shape.split(",")))) for shape in re.findall(r"[a-z]\d+\[([\d,]+)\]", text)]


def bytes_taken(compiled):
    return compiled.memory_analysis().argument_size_in_bytes


# 11 masks on 4 devices: no array in the program is larger than the fields of 3 masks.
signal = (rng.normal(size=(24, 20)) + 1j * rng.normal(size=(24, 20))).astype(np.complex64)
operator = operators.coded_diffraction(simulate.masks(11, signal.shape))
problem = problems.phase_retrieval(operator, simulate.intensities(operator, signal))
split = jaxsdp.shard(problem)
solve = jax.jit(lambda problem: jaxsdp.solve(problem, jaxsdp.LowRank(rank=1))).lower(split).compile()
solution = solve(split)
assert solution.solved and problems.signal_error(solution.factor.reshape(signal.shape), signal) < 1e-3
assert max(sizes_in(solve.as_text())) <= 6 * signal.size  # the memory of L-BFGS, or twice those fields
assert "all-gather" not in solve.as_text()
assert {part.data.size for part in solution.y.addressable_shards} == {3 * signal.size}
np.testing.assert_allclose(
    solution.measurements[: operator.shape[0]], operator.measure(solution.factor), 1e-3, 1e-2
)

# The default solver, on masks, on a microscope and on a scan, whose frames do not divide evenly either.
assert problems.signal_error(jaxsdp.solve(split).factor.reshape(signal.shape), signal) < 1e-3
scan, picture, frames = phase_cases.scan(count=7)
for problem in (phase_cases.microscope(), problems.phase_retrieval(scan, frames)):
    split = jaxsdp.shard(problem)
    assert {len(part.data) for part in split.application.readings.values.addressable_shards} <= {7, 13}
    one, four = (problems.extract_signal(p, jaxsdp.solve(p), restarts=0) for p in (problem, split))
    assert four.determined
    np.testing.assert_allclose(four.misfit, one.misfit, 0.1)
assert phase_cases.error_where_lit(four, picture) < 0.05

# 3 devices of an explicit mesh, which divide neither the vertices nor the lanes.
mesh = jax.make_mesh((3,), ("x",), (AxisType.Explicit,), devices=jax.devices()[:3])
upper = np.triu(rng.random((700, 700)) < 0.15, 1)
adjacency = (upper + upper.T).astype(float)
problem = problems.maxcut(adjacency)
split, solver = jaxsdp.shard(problem, mesh), jaxsdp.LowRank(rank=16)
whole, parts = (jax.jit(jaxsdp.solve).lower(p, solver).compile() for p in (problem, split))
one, three = whole(problem, solver), parts(split, solver)
reference.check_solution(reference.cost(adjacency), three, 1e-4)
np.testing.assert_allclose(three.objective, one.objective, 1e-5)
assert bytes_taken(parts) < 0.45 * bytes_taken(whole)
assert max(sizes_in(parts.as_text())) < 0.45 * max(sizes_in(whole.as_text()))

# A batch that its user has split, on either type of axis; and one that does not divide evenly.
graphs = np.stack([reference.signed(10, rng) for _ in range(8)]).astype(np.float32)


def value(graph):
    return jaxsdp.solve(problems.maxcut(graph)).objective


expected = jax.jit(jax.vmap(value))(graphs)
np.testing.assert_allclose(jaxsdp.shard_batch(value)(graphs[:7]), expected[:7], 1e-4)
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(mesh := jax.make_mesh((4,), ("x",), (kind,))):
        placed = jax.device_put(graphs, NamedSharding(mesh, PartitionSpec("x")))
        np.testing.assert_allclose(jax.jit(jax.vmap(value))(placed), expected, 1e-4)
