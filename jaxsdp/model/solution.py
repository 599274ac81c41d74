"""An answer, with its proof."""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, is_traced, matmul, pytree, row_inner
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.status import Status

_FORMATS = {"objective": ".10g", "bound": ".10g", "gap": ".1e", "infeasibility": ".1e", "steps": "d"}


class Residuals(NamedTuple):
    """The three relative KKT residuals."""

    primal: Array
    dual: Array
    gap: Array


@pytree
class Solution:
    """The result of a solve, in the user's own units and sign. It is a pytree.

    Attributes:
        objective: the objective at the returned point.
        bound: no feasible X does better. Infinite where nothing is proved.
        gap: `abs(objective - bound) / abs(objective)`, with `atol / tol` added to the denominator.
        atol: the absolute error that `solved` rests on. It is zero if `tol` alone is met, or nothing is.
        infeasibility: the distance of A(X) from the constraint, relative to the constraint's size.
        y: the multipliers that prove `bound`, as the derivative of the optimal value with respect to b.
        residuals: the relative KKT residuals `primal`, `dual` and `gap`, which `solved` holds to `tol`.
        measurements: A(X).
        sketch_errors: for a factor from a sketch, the nuclear norm of what its first 1, 2, … columns
            leave out of X, before any trace correction. Otherwise None.
        samples: samples of X along the first axis, from a solver that carries them, or None.
        x: the point itself, for a cone of vectors or a matrix inequality. Otherwise None.
        steps: the steps taken, those of an `init` solution included.
        state: the solver's state. Its layout is not public.
    """

    objective: Array
    bound: Array
    gap: Array
    atol: Array
    infeasibility: Array
    y: Array
    residuals: Residuals
    measurements: Array
    sketch_errors: Array | None
    samples: Any
    x: Any
    steps: Array
    state: Any
    _code: Array
    _factor: Array | None
    _blocks: tuple[int, ...] | None = field(metadata=STATIC)
    # With smoothing: zeros that carry the derivative of X, with each block from the first column on.
    _change: Array | None = None

    @property
    def status(self) -> Any:
        """A `Status`; for a traced or batched solution, an integer array that compares with one."""
        return self._code if is_traced(self._code) or np.ndim(self._code) else Status(int(self._code))

    @property
    def solved(self) -> Array:
        """Whether the gap and the infeasibility are within the tolerance, as a boolean array."""
        return self._code == Status.SOLVED.value

    @property
    def factor(self) -> Any:
        """U of shape (n, r) with X = U U*; a tuple where X has blocks; None if the solver carries none.

        From a sketch it is an approximation: see `sketch_errors`.
        """
        if self._factor is None or self._blocks is None:
            return self._factor
        return tuple(jnp.split(self._factor, np.cumsum(np.abs(self._blocks[:-1]), dtype=int), axis=-2))

    @standard_promotion()
    def matrix(self) -> Any:
        """The dense X, which takes n² memory; a tuple where X has blocks, with scalar blocks as vectors."""
        if self._factor is None:
            raise ValueError("this solution carries no factor, so X cannot be formed")
        factor = self._factor

        def block(start: int, order: int) -> Array:
            part = factor[..., start : start + abs(order), :]
            found = matmul(part, part.conj().mT) if order > 0 else row_inner(part, part)
            if self._change is None:
                return found
            change = self._change[..., start : start + abs(order), :]
            return lax.stop_gradient(found) + (change[..., :order] if order > 0 else change[..., 0].real)

        if self._blocks is None:
            return block(0, factor.shape[-2])
        return tuple(map(block, np.cumsum([0, *map(abs, self._blocks)]).tolist(), self._blocks))

    def __repr__(self) -> str:
        return f"Solution({', '.join(f'{name}={text}' for name, text in self._summary().items())})"

    def _repr_html_(self) -> str | None:
        """For notebooks."""
        if is_traced(self):
            return None
        cells = "".join(f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in self._summary().items())
        advice = "".join(f"<p>{Status(code).message}</p>" for code in np.unique(self._code) if code)
        title = f"{np.size(self._code):,} solutions" if np.ndim(self._code) else "Solution"
        return f"<table><caption>{title}</caption>{cells}</table>{advice}"

    def _summary(self) -> dict[str, Any]:
        """A batch shows how many members have each status, and the range of each figure."""
        if not isinstance(self._code, Array | np.ndarray | np.generic) or is_traced(self):
            return {"status": self._code} | {name: getattr(self, name) for name in _FORMATS}
        tally = (f"{count} {Status(code)}" for code, count in zip(*np.unique_counts(self._code), strict=True))
        rows = {"status": " + ".join(tally) if np.ndim(self._code) else str(self.status)}
        for name, form in _FORMATS.items():
            ordered = np.sort(getattr(self, name), axis=None)
            rows[name] = " to ".join(dict.fromkeys(f"{end:{form}}" for end in (*ordered[:1], *ordered[-1:])))
        if np.any(self.atol):
            rows["atol"] = f"{np.max(self.atol):.1e}"
        if np.any(self.solved & np.isinf(self.bound)):
            rows["solved_by"] = "KKT residuals, with no bound"
        return rows
