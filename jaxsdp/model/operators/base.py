"""The linear map A from Hermitian matrices to real measurements, used only through tall blocks."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.eigenvectors import estimate_norm
from jaxsdp.linalg.lanczos import Product
from jaxsdp.linalg.promotion import standard_promotion


class Coordinates(NamedTuple):
    """The entries of Hermitian matrices Aᵢ on and above their diagonals, on the host."""

    which: np.ndarray  # i
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, lists: Iterable["Coordinates"]) -> "Coordinates":
        return cls(*map(np.concatenate, zip(*lists, strict=True)))

    def mirrored(self) -> "Coordinates":
        """With the entries below the diagonals too."""
        above = self.where(self.rows != self.columns)
        below = Coordinates(
            which=above.which, rows=above.columns, columns=above.rows, values=above.values.conj()
        )
        return Coordinates.joined([self, below])

    def where(self, chosen: np.ndarray) -> "Coordinates":
        return Coordinates(*(part[chosen] for part in self))


class Operator(abc.ABC):
    """A(X)ᵢ = <Aᵢ, X>, for m Hermitian matrices Aᵢ of order n. Subclasses are pytrees."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """m and n."""

    @standard_promotion()
    def measure(self, factor: ArrayLike) -> Array:
        """A(U U*): (n, r) -> (m,)."""
        return self._measure(_checked("U", factor, self.shape[1], 2))

    @standard_promotion()
    def adjoint(self, y: ArrayLike) -> Product:
        """The product of A*(y) = Σ yᵢ Aᵢ with a block of shape (n,) or (n, r)."""
        product = self._adjoint(_checked("y", y, self.shape[0], 1))
        return standard_promotion()(lambda block: product(_checked("the block", block, self.shape[1], 1, 2)))

    @abc.abstractmethod
    def _measure(self, factor: Array) -> Array: ...

    @abc.abstractmethod
    def _adjoint(self, y: Array) -> Product: ...

    @abc.abstractmethod
    def frobenius_norms(self) -> Array | float:
        """The Frobenius norms of the Aᵢ, or estimates. They only set scales."""

    @property
    def is_complex(self) -> bool:
        return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(self))

    @property
    def rounding_chain(self) -> int:
        """The number of successive roundings to allow for in one entry of a product."""
        return 2 * int(sum(size**0.5 for size in self.shape))

    def zero_measurements(self, real: jnp.dtype) -> Array:
        """One for each measurement, on the device that it belongs to."""
        return jnp.zeros(self.shape[0], real)

    def adjoint_sizes(self, y: Array) -> Array:
        """Numbers s, one or n of them, with −Diag(s) ⪯ A*(y) ⪯ Diag(s). They scale the rounding allowance.

        This default is an estimate. It also tries |y|, since terms that cancel still cause rounding error.
        """
        dtype = jnp.result_type(y, 1j) if self.is_complex else y.dtype
        start = random.uniform(jax.random.key(0), self.shape[1:], dtype)
        norms = jax.lax.map(lambda y: estimate_norm(self.adjoint(y), start), jnp.stack([y, jnp.abs(y)]))
        return 2 * norms.max()  # the power method is seldom too low by more than half

    def adjoint_of_identity(self, y: Array, identity: Array) -> Array:
        """A*(y) times a `Stacks.identity_image` of blocks that hold all the Aᵢ."""
        return self.adjoint(y)(identity)

    def images(self, block: Array) -> Array:
        """Every Aᵢ times a block (n, r), as (m, n, r)."""
        units = jnp.eye(self.shape[0], dtype=jnp.finfo(block.dtype).dtype)
        return jax.vmap(lambda y: self.adjoint(y)(block))(units)

    def diagonal_preimage(self, weights: Array) -> tuple[Array, Array] | None:
        """Positive d and multipliers w with A*(w) = Diag(d), or None if none are known.

        Such a pair turns the constraints into a trace bound. `weights` (n,) is the d that the caller
        would like, and is zero only on rows where the cost is. Any operator but `Diagonal` returns ones.
        """
        return None

    @property
    def has_entries(self) -> bool:
        """Whether the entries of the Aᵢ are stored."""
        return False

    def coordinates(self) -> Coordinates:
        """Those entries, which must not be traced."""
        raise NotImplementedError

    def has_orthogonal_rows(self) -> bool:
        """Whether the Aᵢ are known to be orthogonal, with none zero and with exact `frobenius_norms`."""
        m, n = self.shape
        if not self.has_entries or is_traced(self):
            return False
        entries = self.coordinates()
        which, rows, columns, values = entries.where(entries.values != 0)
        if values.size > n * n or not np.bincount(which, minlength=m).all():
            return False
        places = rows * n + columns
        touched = np.append(places[values.real != 0], n * n + places[values.imag != 0])
        return np.unique(touched).size == touched.size

    @property
    def face_dimension(self) -> int:
        """Of the subspace that `onto_face` projects on."""
        return self.shape[1]

    def onto_face(self, block: Array) -> Array:
        """The orthogonal projection of columns on a subspace that holds the range of every feasible X.

        Where that is not the whole space, the cost and the measurements read nothing of X outside it.
        """
        return block

    def for_problem(self, dtype: jnp.dtype) -> "Operator":
        """Checked on factors of this type, and with any function of the user's traced as it is now."""
        return self

    @property
    def has_function(self) -> bool:
        return False

    # Many operators first transform the factor linearly, and that is most of their cost. Descent on a
    # factor carries the transform along, through these three methods.

    def lift(self, factor: Array) -> Any:
        """A pytree that is linear in U."""
        return factor

    def measure_pair(self, first: Any, second: Any) -> Array:
        """A(U V* + V U*) / 2, from the lifts of U and V."""
        if first is second:
            return self.measure(first)
        return jax.jvp(self.measure, (first,), (second,))[1] / 2

    def adjoint_of_lifted(self, y: Array, lifted: Any) -> Array:
        """A*(y) U, from the lift of U."""
        return self.adjoint(y)(lifted)


def _checked(name: str, value: ArrayLike, rows: int, *ndims: int) -> Array:
    array = jnp.asarray(value)
    if array.ndim not in ndims or len(array) != rows:
        wanted = " or ".join(f"({rows},)" if ndim == 1 else f"({rows}, r)" for ndim in ndims)
        raise ValueError(f"{name} must have shape {wanted}, not {array.shape}")
    return array.astype(jnp.result_type(array, 1.0))


class LiftedOperator(Operator):
    """An operator that is defined by `lift`, `measure_pair` and `adjoint_of_lifted`."""

    def _measure(self, factor: Array) -> Array:
        lifted = self.lift(factor)
        return self.measure_pair(lifted, lifted)

    def _adjoint(self, y: Array) -> Product:
        def product(block: Array) -> Array:
            lifted = self.lift(block.reshape(block.shape[0], -1))
            return self.adjoint_of_lifted(y, lifted).reshape(block.shape)

        return product
