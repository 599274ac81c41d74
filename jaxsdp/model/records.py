"""A solution as named arrays, which is how results and checkpoints store it. Names are never reused."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model.solution import Residuals, Solution
from jaxsdp.model.status import Status

_FIGURES = ("objective", "bound", "gap", "infeasibility")
_OPTIONAL = ("measurements", "sketch_errors")
# These may be any pytree. One that is not an array is stored as its leaves: samples.0, samples.1, …
_TREES = ("samples", "x")


def to_arrays(solution: Solution) -> dict[str, Any]:
    if not isinstance(solution, Solution) or is_traced(solution) or np.ndim(solution._code):
        raise TypeError("solution must be one Solution, neither traced nor a batch")
    arrays = {name: getattr(solution, name) for name in (*_FIGURES, "steps", "y", "residuals", *_OPTIONAL)}
    arrays |= {"status": str(solution.status), "factor": solution._factor, "blocks": solution._blocks}
    arrays["atol"] = solution.atol if solution.atol else None
    for name in _TREES:
        tree = getattr(solution, name)
        leaves = {f"{name}.{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}
        arrays |= {name: tree} if hasattr(tree, "shape") else leaves
    return {name: value for name, value in arrays.items() if value is not None}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Solution:
    """In NumPy arrays, which keep their precision whatever JAX's is."""
    for name in ("status", "steps", "y", *_FIGURES):
        if name not in arrays or arrays[name].ndim != (name == "y"):
            raise ValueError(f"it is not a result of jaxsdp: it has no {name}")
    if (status := Status.__members__.get(str(arrays["status"]).upper())) is None:
        raise ValueError(f"its status, {arrays['status']}, is not known to this release")
    fields: dict[str, Any] = {name: arrays.get(name) for name in (*_FIGURES, "y", *_OPTIONAL)}
    for name in _TREES:
        count = sum(key.startswith(f"{name}.") for key in arrays)
        fields[name] = arrays.get(name, tuple(arrays[f"{name}.{index}"] for index in range(count)) or None)
    fields["residuals"] = Residuals(
        *arrays.get("residuals", (fields["infeasibility"], np.nan, fields["gap"]))
    )
    fields |= {
        "atol": arrays.get("atol", np.zeros_like(arrays["gap"])),
        "steps": arrays["steps"].astype(np.int32),
        "_code": np.int32(status),
        "_factor": arrays.get("factor"),
    }
    blocks = tuple(arrays["blocks"].tolist()) if "blocks" in arrays else ()
    return Solution(
        **fields, state=None, _blocks=blocks if len(blocks) > 1 or min(blocks, default=0) < 0 else None
    )
