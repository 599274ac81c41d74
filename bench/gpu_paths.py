"""The programs that `gpu` compiles and counts. Each public function needs a process of its own."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsdp
from bench import gpu_compiler, hlo
from jaxsdp import io, operators, problems
from jaxsdp.driver import choice, loop
from jaxsdp.linalg import mesh, platforms
from jaxsdp.model.graph import random_graph
from jaxsdp.phase.setups.sharded import Sharded

_MASKS = 12
_TIMED_STEPS = 48


class Path(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # arrays, or their shapes
    is_steps: bool = False  # whether the last argument is a number of steps


def _graph() -> jaxsdp.Problem:
    """Of the size of G22."""
    return problems.maxcut(random_graph(2000, 20_000, seed=0))


def _shape(*sides: int, dtype: type = np.float32) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(sides, dtype)


def _image(side: int, masks: int = _MASKS) -> jaxsdp.Problem:
    def build(masks: Any, intensities: Any) -> jaxsdp.Problem:
        return problems.phase_retrieval(operators.coded_diffraction(masks), intensities)

    return jax.eval_shape(build, _shape(masks, side, side, dtype=np.complex64), _shape(masks, side, side))


def _dense(b: Callable[[Any], Any] = lambda b: b, **options: Any) -> jaxsdp.Problem:
    shapes = _shape(20, 20), _shape(20, 20, 20), _shape(20)
    return jax.eval_shape(lambda C, A, values: jaxsdp.sdp(C, A, b(values), **options), *shapes)


def _steps(problem: jaxsdp.Problem, solver: Any = None) -> Path:
    solver = solver or choice.default(problem).when_traced
    state = jax.eval_shape(lambda problem: solver.init(problem, jax.random.key(0)), problem)

    def advance(problem: jaxsdp.Problem, state: Any, count: Any) -> Any:
        return solver.advance(problem, state, count, jnp.float32(1e-30))[0]

    return Path(advance, (problem, state, np.int32(_TIMED_STEPS)), is_steps=True)


def _proof() -> Path:
    problem, state, _ = _steps(_graph()).arguments
    return Path(lambda problem, state: jaxsdp.LowRank().solution(problem, state).bound, (problem, state))


def _rounding() -> Path:
    return Path(problems.round_cut, (_graph(), jax.eval_shape(jaxsdp.solve, _graph())))


def _batch() -> Path:
    return Path(jax.vmap(lambda graph: jaxsdp.solve(problems.maxcut(graph)).bound), (_shape(1000, 100, 100),))


def _gradient() -> Path:
    def loss(graph: Any) -> Any:
        return jaxsdp.solve(problems.maxcut(graph)).matrix()[0].sum()

    return Path(jax.grad(loss), (_shape(300, 300),))


PATHS: dict[str, Callable[[], Path]] = {
    "MaxCut": lambda: _steps(_graph()),
    "its proof": _proof,
    "its rounding": _rounding,
    "1,000 MaxCuts": _batch,
    "a gradient": _gradient,
    "SketchyCGAL": lambda: _steps(_graph(), jaxsdp.SketchyCGAL()),
    "phase 1024": lambda: _steps(_image(1024)),
    "InteriorPoint": lambda: _steps(_dense()),
    "ADMM": lambda: _steps(_dense(trace=1.0), jaxsdp.ADMM()),
    "LowRank on a loss": lambda: _steps(_dense(jaxsdp.LeastSquares)),
    "FrankWolfe": lambda: _steps(_dense(jaxsdp.LeastSquares, trace=1.0), jaxsdp.FrankWolfe()),
    "ConicDescent": lambda: _steps(_dense(jaxsdp.LeastSquares), jaxsdp.ConicDescent()),
    "MirrorProx": lambda: _steps(_dense(trace=1.0), jaxsdp.MirrorProx()),
}


def _path(name: str) -> Path:
    return PATHS[name]() if name in PATHS else _steps(_image(int(name.split()[1])))


def _gerchberg_saxton(masks: Any, amplitudes: Any, signal: Any) -> Any:
    fields = jnp.fft.fft2(masks * signal)
    return jnp.sum(masks.conj() * jnp.fft.ifft2(fields * (amplitudes / jnp.abs(fields))), axis=0)


def _least_bytes(name: str, path: Path) -> int:
    """For phase retrieval, a bare Gerchberg-Saxton step. Otherwise, reading the data and the state once."""
    if not name.startswith("phase"):
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(path.arguments))
    masks = path.arguments[0].matrices.operator.masks
    shapes = masks, _shape(*masks.shape), _shape(*masks.shape[1:], dtype=np.complex64)
    return hlo.Program(gpu_compiler.compiled(_gerchberg_saxton, *shapes).as_text()).counts()["bytes"]


def count_steps(names: list[str]) -> dict[str, dict[str, float]]:
    gpu_compiler.devices()
    found = {}
    for name in names:
        path = _path(name)
        program = gpu_compiler.compiled(path.function, *path.arguments, donate=(1,) * path.is_steps)
        sizes = {"least": _least_bytes(name, path), "peak": gpu_compiler.peak_bytes(program)}
        found[name] = hlo.Program(program.as_text()).step(path.is_steps) | sizes
    return found


def time_steps(names: list[str]) -> dict[str, list[float]]:
    """Seconds a step on this machine's GPU, if it has one, for the graph's solvers and phase retrieval."""
    if jax.default_backend() != "gpu":
        return {}
    return {name: times for name in names if (times := seconds_a_step(name))}


def seconds_a_step(name: str) -> list[float]:
    solver: Any = {"MaxCut": jaxsdp.LowRank(), "SketchyCGAL": jaxsdp.SketchyCGAL()}.get(name)
    if solver is not None:
        problem = _graph()
    elif name.startswith("phase"):
        shape = (int(name.split()[1]),) * 2
        operator = operators.coded_diffraction(jaxsdp.simulate.masks(_MASKS, shape))
        signal = np.random.default_rng(0).random(shape, np.float32)
        problem = problems.phase_retrieval(operator, jaxsdp.simulate.intensities(operator, signal))
        solver = choice.default(problem).when_traced
    else:
        return []
    state = solver.init(problem, jax.random.key(0))
    times = []
    for _ in range(4):
        began = time.perf_counter()
        later, _ = loop.advance(solver, problem, state, np.int32(_TIMED_STEPS), np.float32(1e-30))
        steps = int(later.steps)
        times.append((time.perf_counter() - began) / steps)
    return times[1:]


def count_waits(graph_file: str) -> dict[str, int]:
    """A solve and its rounding, in an accelerator's forms. Each predicate counts, and each read."""
    platforms.LOOPING = ()
    waits = []

    def counted(predicate: Any) -> Any:
        jax.debug.callback(lambda _: waits.append(1), predicate)
        return predicate

    def with_reads(function: Callable[..., Any], reads: int) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapped(*arguments: Any) -> Any:
            waits.extend([1] * reads)
            return function(*arguments)

        wrapped.lower = getattr(function, "lower", None)  # type: ignore[attr-defined]
        return wrapped

    plain = lax.while_loop
    patched: Any = lax, loop
    patched[0].while_loop = lambda goes_on, *rest: plain(lambda state: counted(goes_on(state)), *rest)
    patched[1].advance_in_place = with_reads(loop.advance_in_place, 3)
    patched[1].check = with_reads(loop.check, 2)

    problem = problems.maxcut(io.read_graph(graph_file))
    solution = jaxsdp.solve(problem)
    jax.block_until_ready(problems.round_cut(problem, solution))
    jax.effects_barrier()
    return {"solved": bool(solution.solved), "steps": int(solution.steps), "waits": len(waits)}


def _placed(problem: jaxsdp.Problem, devices: Any, axis_of: Callable[[Any], int | None]) -> jaxsdp.Problem:
    def place(leaf: Any) -> jax.ShapeDtypeStruct:
        axis = axis_of(leaf)
        sharding = jax.sharding.NamedSharding(devices, mesh.COPIED if axis is None else mesh.split(axis))
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    return jax.tree.map(place, problem)


def _split_image(side: int, masks: int, devices: Any) -> jaxsdp.Problem:
    problem = _image(side, masks)
    whole: Any = problem.matrices.operator
    if devices.size > 1:
        operator = Sharded(whole, jnp.ones(masks, bool), devices)
        recovery: Any = problem.application
        problem = dataclasses.replace(
            problem,
            domain=dataclasses.replace(problem.matrices, operator=operator),
            application=dataclasses.replace(recovery, mesh=devices),
        )
    return _placed(
        problem, devices, lambda leaf: 0 if leaf.shape[:1] in ((masks,), (masks * side**2,)) else None
    )


def _split_graph(n: int, degree: int, devices: Any) -> jaxsdp.Problem:
    """The shapes of a regular graph, with no padding, from those of a small one."""
    small = _graph()
    cost: Any = small.cost
    lanes, width = 2**17, 12
    tiles = -(-n // lanes)
    slabs = tiles * -(-degree // width)
    indices = functools.partial(_shape, dtype=np.uint32)
    tiling = dataclasses.replace(
        cost.tiling,
        columns=indices(slabs, width, lanes),
        rows=indices(tiles, lanes),
        home=indices(n),
        first_slab=indices(tiles + 1),
        slab_tile=indices(slabs),
        tile_colour=indices(tiles),
        leaders=None,
        n=n,
        mesh=devices if devices.size > 1 else None,
    )
    cost = dataclasses.replace(cost, values=_shape(slabs, width, lanes), tiling=tiling)
    domain = dataclasses.replace(small.matrices, cost=cost, operator=operators.diagonal(n))
    problem = dataclasses.replace(small, domain=domain, source=None)
    problem = jax.tree.map(lambda leaf: _shape(n) if np.shape(leaf) == (small.n,) else leaf, problem)
    return _placed(problem, devices, lambda leaf: 2 if leaf.ndim == 3 else None)


def capacities() -> list[tuple[str, int, int]]:
    found = []
    for count, side, n in ((1, 8192, 2 * 10**7), (8, 12_000, 5 * 10**7)):
        devices = jax.sharding.Mesh(gpu_compiler.devices(count), (mesh.AXIS,), (jax.sharding.AxisType.Auto,))
        cases = {
            f"{side:,}² pixels, 16 masks": (_split_image(side, 16, devices), None),
            f"{n:,} vertices of degree 100, rank 16": (
                _split_graph(n, 100, devices),
                jaxsdp.LowRank(rank=16),
            ),
        }
        for name, (problem, solver) in cases.items():
            solve = jax.jit(lambda problem, solver=solver: jaxsdp.solve(problem, solver).factor)
            found.append((name, count, gpu_compiler.peak_bytes(solve.lower(problem).compile())))
    return found
