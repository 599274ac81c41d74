"""States that earlier releases stored under other names, or in other shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# Those of `InteriorPoint`, by their present names.
_RENAMED = {
    "state.latest.point.y": "state.at.y",
    "state.latest.point.w": "state.at.w",
    "state.latest.point.slacks": "state.at.room",
    "state.latest.point.slack_multipliers": "state.at.price",
    "state.latest.shift": "state.shift",
    "state.error_at_progress": "state.record",
}


def up_to_date(arrays: Mapping[str, np.ndarray], wanted: Mapping[str, Any]) -> Mapping[str, np.ndarray]:
    """A checkpoint's arrays, with the `wanted` ones added where the file has them in an earlier form."""
    if "state.roots[0]" not in arrays:
        return arrays

    def joined(name: str) -> np.ndarray:
        """Each stack had an array of its own."""
        count = sum(key.startswith(f"{name}[") for key in arrays)
        stacks = (arrays[f"{name}[{index}]"] for index in range(count))
        return np.concatenate([stack.reshape(*stack.shape[:-3], -1) for stack in stacks], axis=-1)

    added = {name: arrays[old] for name, old in _RENAMED.items()}
    for name in ("state.latest.point.slacks", "state.latest.point.slack_multipliers"):
        added[name] = added[name][: wanted[name].shape[0]]  # equalities had slacks too, which stayed unused
    added["state.latest.point.matrices"] = np.stack([joined("state.at.primal"), joined("state.at.dual")])
    added["state.latest.cholesky"] = joined("state.roots")
    added["state.best.cholesky"] = joined("state.best.roots")
    added["state.marks"] = np.full(wanted["state.marks"].shape, np.nan)  # the file's own have been checked
    return {**arrays, **added}
