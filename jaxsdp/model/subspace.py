"""An orthonormal basis Q (n, k) of the span of a projector's rows, which stays as sparse as the projector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import memory, sparse
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.sliced_ell import Tiling, tile

# What orthonormalising holds for each entry of a dense projector, or of a sparse one's Gram matrix.
_BYTES_PER_ENTRY = 40.0
# Directions in which P Pᵀ is below this share of its largest eigenvalue come from dependent rows.
_DEPENDENT = 1e-12
# A dense Q is faster above this share of nonzeros, and costs next to nothing below this many entries.
_DENSE_SHARE = 0.1
_FEW_ENTRIES = 2**20
# So many columns of a sparse projector's Q are formed at a time.
_COLUMNS_AT_ONCE = 64


class DenseBasis(NamedTuple):
    columns: Array

    @property
    def rank(self) -> int:
        return self.columns.shape[-1]

    def times(self, block: Array) -> Array:
        return matmul(self.columns, block)

    def transpose_times(self, block: Array) -> Array:
        return matmul(self.columns.T, block)


class SparseBasis(NamedTuple):
    """Q = Pᵀ W, for a small dense W. P and Pᵀ are tiled as square matrices, filled up with zeros."""

    projector: tuple[Tiling, Array]
    transpose: tuple[Tiling, Array]
    whitening: Array

    @property
    def rank(self) -> int:
        return self.whitening.shape[-1]

    def times(self, block: Array) -> Array:
        return sparse.product(*self.transpose, matmul(self.whitening, block))

    def transpose_times(self, block: Array) -> Array:
        return matmul(self.whitening.T, sparse.product(*self.projector, block)[: len(self.whitening)])


Basis = DenseBasis | SparseBasis


class Subspace:
    """On the host, in float64: Q = spanning · whitening."""

    def __init__(self, projector: np.ndarray | scipy.sparse.csr_array) -> None:
        k, n = projector.shape
        self._is_sparse = scipy.sparse.issparse(projector) and k * n > _FEW_ENTRIES
        self._is_sparse = self._is_sparse and projector.size <= _DENSE_SHARE * k * n
        entries = k * (k if self._is_sparse else n)
        memory.require("The projection", _BYTES_PER_ENTRY * entries, "give the projector fewer rows")
        # The Gram matrix squares the rounding, and a second pass removes that.
        if self._is_sparse:
            self._spanning = scipy.sparse.csr_array(projector.T)
            self._whitening = _inverse_root((self._spanning.T @ self._spanning).toarray())
            self._whitening = self._whitening @ _inverse_root(self.restricted(lambda block: block))
        else:
            basis = (projector if isinstance(projector, np.ndarray) else projector.toarray()).T
            for _ in range(2):
                basis = basis @ _inverse_root(basis.T @ basis)
            self._spanning = basis

    def times_basis(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        product = matrix @ self._spanning
        return product @ self._whitening if self._is_sparse else product

    def restricted(self, product: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Qᵀ M Q, given the product with M."""
        if not self._is_sparse:
            return self._spanning.T @ product(self._spanning)
        groups = np.array_split(self._whitening, -(-self._whitening.shape[1] // _COLUMNS_AT_ONCE), axis=1)
        images = [self._spanning.T @ product(self._spanning @ group) for group in groups]
        return self._whitening.T @ np.hstack(images)

    def on_device(self, real: jnp.dtype) -> Basis:
        if not self._is_sparse:
            return DenseBasis(jax.device_put(self._spanning.astype(real)))
        square = self._spanning.astype(real)
        square.resize((square.shape[0],) * 2)
        parts = [tile(scipy.sparse.csr_array(each), for_sweeps=False) for each in (square.T, square)]
        return SparseBasis(*jax.device_put((*parts, self._whitening.astype(real))))


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """A W with Wᵀ G W = I, and as many columns as G has rank."""
    squares, axes = np.linalg.eigh(gram)
    kept = squares > _DEPENDENT * squares[-1]
    return axes[:, kept] / np.sqrt(squares[kept])
