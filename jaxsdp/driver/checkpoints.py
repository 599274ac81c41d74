"""Checkpoints: a result, with what tells its problem from others and with the solver's state.

The state's layout may change between releases. One that no longer fits is passed over, and the solve goes on
from the factor and the multipliers.
"""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp import files
from jaxsdp.driver import loop
from jaxsdp.linalg import mesh, random
from jaxsdp.model import records
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver

# A save is due after this share of the time so far, within these seconds; but saving gets only so much time.
_SHARE, _SHORTEST, _LONGEST, _SAVING_SHARE = 0.1, 1.0, 60.0, 0.1
_BUCKETS = 64


class Checkpoint:
    def __init__(self, path: Path, problem: Problem) -> None:
        if mesh.spanning_processes(problem):
            raise ValueError("checkpoint does not work for a problem that spans several processes")
        files.check_writable(path)
        self._path, self._problem, self._marks = path, problem, _marks(problem)
        self._began = self._due = time.perf_counter()
        self._saved = False

    def load(self, solvers: Sequence[Solver[Any]]) -> Solution | None:
        """The stored solution, or None if there is no file."""
        if not self._path.exists():
            return None
        try:
            arrays = files.read_arrays(self._path)
            solution = records.from_arrays(arrays)
            if not all(name in arrays for name in (*self._marks, "solver")):
                raise ValueError("it is a result, and not a checkpoint")
            if not _alike(arrays, self._marks):
                raise ValueError("it is the checkpoint of another problem")
        except ValueError as error:
            raise ValueError(
                f"{self._path}: {error}; it is left as it is, so remove it or name another"
            ) from None
        files.remove_partial(self._path)
        states = (
            _state(solver, self._problem, arrays)
            for solver in solvers
            if type(solver).__name__ == arrays["solver"]
        )
        return jax.device_put(dataclasses.replace(solution, state=next(states, None)))

    def is_due(self, at_check: bool) -> bool:
        """The first save waits for the first check, which has something to save."""
        return time.perf_counter() >= self._due and (at_check or self._saved)

    def save(self, solver: Solver[Any], solution: Solution) -> None:
        began = time.perf_counter()
        state = {name: _plain(leaf) for name, leaf in _named(solver._stored(solution.state))}
        files.write_arrays(
            self._path, records.to_arrays(solution) | self._marks | state | {"solver": type(solver).__name__}
        )
        now = time.perf_counter()
        wait = float(np.clip(_SHARE * (now - self._began), _SHORTEST, _LONGEST))
        self._due, self._saved = now + max(wait, (now - began) / _SAVING_SHARE), True


def _named(state: Any) -> list[tuple[str, Any]]:
    return [(f"state{jax.tree_util.keystr(path)}", leaf) for path, leaf in jax.tree.leaves_with_path(state)]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _state(solver: Solver[Any], problem: Problem, arrays: Mapping[str, np.ndarray]) -> Any:
    like = solver._stored(loop.start.eval_shape(solver, problem, jax.random.key(0), None)[0])
    leaves = []
    for name, leaf in _named(like):
        if name not in arrays or arrays[name].shape != ((2,) if _is_key(leaf) else leaf.shape):
            return None
        leaves.append(
            jax.random.wrap_key_data(jnp.asarray(arrays[name]))
            if _is_key(leaf)
            else arrays[name].astype(leaf.dtype)
        )
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _marks(problem: Problem) -> dict[str, np.ndarray]:
    """The problem's sizes, and sums over what it does to fixed vectors, with the sizes of their terms."""
    sums = []
    for probe in map(np.ravel, jax.device_get(_probes(problem))):
        values = np.pad(
            probe.view(problem.real).astype(float), (0, -probe.view(problem.real).size % _BUCKETS)
        ).reshape(-1, _BUCKETS)
        weights = np.cos(np.arange(len(values)))
        sums.append([weights @ values, np.linalg.norm(values, axis=0) + np.abs(values).max(initial=0)])
    sizes = np.array([problem.n, problem.domain.m, problem.sign, np.finfo(problem.real).bits])
    return {"problem_sizes": sizes, "problem_marks": np.array(sums)}


@jax.jit
def _probes(problem: Problem) -> list[Array]:
    target, found = problem.target, problem.domain.probes()
    y = random.probe(problem.domain.m, problem.real)
    if (ends := target.endpoints()) is not None:
        return [
            *found,
            jnp.asarray(problem.offset, problem.real),
            *(jnp.where(jnp.isinf(end), 0, end) for end in ends),
            y * jnp.isinf(ends[0]),
            y * jnp.isinf(ends[1]),
        ]
    z = found[0] if found[0].shape == y.shape else y
    asked = target.project(z), target.gradient(z), target.conjugate(y, z)[1]
    return [
        *found,
        jnp.asarray(problem.offset, problem.real),
        *(jnp.nan_to_num(part, posinf=0, neginf=0) for part in asked),
    ]


def _alike(stored: Mapping[str, np.ndarray], ours: Mapping[str, np.ndarray]) -> bool:
    """Up to the rounding of the less precise, since machines and releases add in different orders."""
    (*first, first_bits), (*second, second_bits) = (
        stored["problem_sizes"].tolist(),
        ours["problem_sizes"].tolist(),
    )
    theirs, marks = stored["problem_marks"], ours["problem_marks"]
    if first != second or theirs.shape != marks.shape:
        return False
    share = 1e-11 if first_bits == second_bits == 64 else 3e-5
    return bool(np.all(np.abs(theirs[:, 0] - marks[:, 0]) <= share * marks[:, 1]))
