"""Checkpoints: a result, with what tells its problem from others and with the solver's state.

A state that does not fit the solver's settings is passed over, and the solve goes on from the factor and the
multipliers. The stored bound and point are believed only if the data are the same to the last bit.
"""

import dataclasses
import hashlib
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsdp import files
from jaxsdp.certificate.accuracy import Errors
from jaxsdp.driver import loop, migrations
from jaxsdp.driver.best import Origin, Result
from jaxsdp.linalg import mesh
from jaxsdp.linalg.random import is_key
from jaxsdp.model import fingerprint, precision, records
from jaxsdp.model.fingerprint import Fingerprint
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import widening
from jaxsdp.presolve.stage import presolve
from jaxsdp.solvers.base import Solver

# A save is due after this share of the time so far, within these seconds.
_SHARE = 0.1
_SHORTEST = 1.0
_LONGEST = 60.0
# Saving gets at most this share of the time.
_SAVING_SHARE = 0.1


class Checkpoint:
    def __init__(self, path: Path, problem: Problem) -> None:
        if mesh.spanning_processes(problem):
            raise ValueError("checkpoint does not work for a problem that spans several processes")
        files.check_writable(path)
        self._path = path
        self._problem = problem
        self._fingerprint = fingerprint.to_arrays(problem)
        self._digest = _digest(problem, self._fingerprint)
        self.origin: Origin | None = None  # of what was loaded, if it is of the same data exactly
        self._began = self._due = time.perf_counter()
        self._saved = False
        self._is_failing = False
        # A state is that of the equilibrated and reduced problem if the file says so. One that is of the
        # problem as it was given is continued that way.
        self.is_presolved = True

    def load(self, solvers: Sequence[Solver[Any]]) -> Solution | None:
        """The stored solution, or None if there is no file."""
        if not self._path.exists():
            return None
        try:
            arrays = files.read_arrays(self._path)
            solution = records.from_arrays(arrays)
            if not all(name in arrays for name in (*self._fingerprint, "solver")):
                raise ValueError("it is a result, and not a checkpoint")
            if not fingerprint.stored_alike(arrays, self._fingerprint):
                raise ValueError("it is the checkpoint of another problem")
        except ValueError as error:
            raise ValueError(
                f"{self._path}: {error}; it is left as it is, so remove it or name another"
            ) from None
        files.remove_partial(self._path)
        if str(arrays.get("problem_digest")) == self._digest:
            *figures, is_narrowed = arrays["errors"]
            self.origin = Origin(Errors._make([*figures, bool(is_narrowed)]), str(arrays["author"]))
        writers = [solver for solver in solvers if type(solver).__name__ == arrays["solver"]]
        state = None
        if writers:
            self.is_presolved = bool(arrays.get("presolved", False))
            with widening.context(self._problem, writers[0]):
                presolved = presolve(self._problem, writers[0], transform=self.is_presolved, pad=False)
                state = _read_state(writers[0], presolved.problem, arrays, self._problem.real)
        return jax.device_put(dataclasses.replace(solution, state=state))

    def is_due(self, at_check: bool) -> bool:
        """The first save waits for the first check, which has something to save."""
        return time.perf_counter() >= self._due and (at_check or self._saved)

    def save(self, result: Result) -> None:
        began = time.perf_counter()
        solution, solver = result.solution, result.solver
        if solver is None:
            return  # the point of an earlier call has stood, and the file is left as it is
        leaves, _ = _named_leaves(solver, solution.state)
        state = {name: _plain(leaf) for name, leaf in leaves if not _is_fingerprint(leaf)}
        arrays = (
            records.to_arrays(solution)
            | self._fingerprint
            | state
            | {"solver": type(solver).__name__, "presolved": self.is_presolved}
            | {
                "problem_digest": self._digest,
                "errors": np.array(result.errors, float),
                "author": result.author,
            }
        )
        try:
            files.write_arrays(self._path, arrays)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                message = f"the checkpoint {self._path} {error.strerror}; the solve goes on without saving it"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._is_failing = True
        now = time.perf_counter()
        wait = float(np.clip(_SHARE * (now - self._began), _SHORTEST, _LONGEST))
        self._due = now + max(wait, (now - began) / _SAVING_SHARE)
        self._saved = True


def measurements_in(path: Path) -> int | None:
    """Of a checkpoint's problem. None for any other file, which `Checkpoint` refuses in its turn."""
    try:
        return int(files.read_arrays(path)["problem_sizes"][1])
    except (OSError, ValueError, LookupError):
        return None


def _digest(problem: Problem, marks: Mapping[str, np.ndarray]) -> str:
    """The marks stand for what has no arrays, such as a user's function."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves((problem, marks)):
        digest.update(np.ascontiguousarray(_plain(leaf)).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _named_leaves(solver: Solver[Any], state: Any) -> tuple[list[tuple[str, Any]], Any]:
    """What a checkpoint needs of a state, under its names in the file, and the structure of that pytree."""
    leaves, structure = jax.tree.flatten_with_path(solver.for_checkpoint(state), is_leaf=_is_fingerprint)
    return [("state" + jax.tree_util.keystr(path), leaf) for path, leaf in leaves], structure


def _is_fingerprint(leaf: Any) -> bool:
    return isinstance(leaf, Fingerprint)


def _plain(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def _read_state(
    solver: Solver[Any], problem: Problem, arrays: Mapping[str, np.ndarray], real: np.dtype
) -> Any:
    """The stored state of the presolved problem, in the user's precision; or None if it does not fit."""
    shapes, _ = loop.start.eval_shape(solver, problem, jax.random.key(0), None)
    wanted, structure = _named_leaves(solver, shapes)
    arrays = migrations.up_to_date(arrays, dict(wanted))
    # What was measured, or is inside the cone, in another precision need not be so in this one.
    is_exact = arrays["problem_sizes"][-1] == np.finfo(real).bits
    if solver.traits.wants_float64 and not is_exact:
        return None
    leaves: list[Any] = []
    for name, like in wanted:
        if _is_fingerprint(like):
            # The file's own fingerprint has been checked.
            if not is_exact:
                return None
            leaves.append(jax.jit(Fingerprint.of)(problem))
        elif is_key(like):
            leaves.append(jax.random.key(0))  # the solve that goes on brings its own
        elif name not in arrays or arrays[name].shape != like.shape:
            return None
        else:
            leaves.append(arrays[name].astype(like.dtype))
    state = jax.tree.unflatten(structure, leaves)
    return state if problem.real == real else precision.converted(state, real)
