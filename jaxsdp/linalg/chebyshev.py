"""A polynomial preconditioner. Its steps need no inner product, and so cost far less than Krylov steps."""

from collections.abc import Callable

from jax import Array

# The degree of the residual polynomial. It is odd, so the result is positive whatever the spectrum is.
_DEGREE = 5
# The polynomial is least on the eigenvalues down to this share of the top one.
_LOWEST_SHARE = 1 / 40


def nearly_solve(product: Callable[[Array], Array], right: Array, top: Array) -> Array:
    """A fixed number of Chebyshev's steps on product(x) = right, for eigenvalues up to about `top`."""
    centre = top * (1 + _LOWEST_SHARE) / 2
    ratio = (1 + _LOWEST_SHARE) / (1 - _LOWEST_SHARE)  # of the interval's centre to its half-width
    x = change = right / centre
    rho = 1 / ratio
    for _ in range(_DEGREE - 1):
        last_rho, rho = rho, 1 / (2 * ratio - rho)
        change = rho * last_rho * change + (2 * rho * ratio / centre) * (right - product(x))
        x += change
    return x
