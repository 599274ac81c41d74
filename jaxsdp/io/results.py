"""Saved results."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsdp import files
from jaxsdp.io.source import FormatError

if TYPE_CHECKING:
    from jaxsdp.model.solution import Solution


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """What `read_result` returns.

    Attributes:
        solution: for rounding, or as `init`. Its `state` is None, and so is what the file does not hold.
        arrays: everything in the file, by name.
    """

    solution: "Solution"
    arrays: dict[str, np.ndarray]


def write_result(path: str | os.PathLike[str], solution: "Solution", **arrays: Any) -> None:
    """Store a solution and further arrays as .npz, with no pickle. A failed write leaves the old file."""
    from jaxsdp.model import records

    stored = records.to_arrays(solution)
    if taken := sorted(set(arrays) & {*stored, "format_version"}):
        raise ValueError(f"the name {taken[0]} is taken by the solution; give the array another")
    files.write_arrays(Path(path), stored | arrays)


def read_result(path: str | os.PathLike[str]) -> Result:
    """Read what `write_result` or the command's --out stored, or a checkpoint.

    Raises:
        FormatError: if the file is damaged, is something else, or comes from a later release.
        OSError: if it cannot be opened.
    """
    from jaxsdp.model import records

    try:
        arrays = files.read_arrays(Path(path))
        return Result(records.from_arrays(arrays), arrays)
    except ValueError as error:
        raise FormatError(f"{path}: {error}") from None
