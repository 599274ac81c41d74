"""What the fit asks of an instrument."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Stack

# Intensities z (frames, pixels) -> a weight for each, and whatever else the caller wants of them.
Weigh = Callable[[Array], tuple[Array, Any]]


class Sweeps(NamedTuple):
    """Steps on random groups of frames, which converge faster than steps on all of them."""

    groups: int  # in a sweep, unless the frames are fewer or a group would be too large
    momentum: float  # from one sweep to the next


class Habits(NamedTuple):
    """How a kind of instrument is fitted, and spoken of."""

    suspects: str  # the usual causes of a poor fit
    frames: str = "frames"  # what there may be too few of
    sweeps: Sweeps | None = None
    is_uneven: bool = False  # whether the frames differ greatly in brightness
    model_error: float = 0.0  # if real frames leave more than their noise, how soon to stop: see `rounds`
    is_over_spectrum: bool = False  # whether X is over the spectrum, and not the pixels
    is_convex: bool = True  # whether the convex problem is stated, which takes several copies of the frames
    least_curvature: float = 1.0  # over the usual one: a small one hides a large error in a small loss
    faint: float = 0.0  # no unknown counts as covered by less than this share of the best single frame


class Planes(NamedTuple):
    """The unknowns as an instrument lays them out, or a sum of that shape."""

    signal: Array  # (modes, *the object or its spectrum)
    probe: Array | None  # if it is fitted


class Setup(abc.ABC):
    """An instrument, with all its frames or with some. Subclasses are pytrees."""

    habits: ClassVar[Habits]

    @property
    @abc.abstractmethod
    def frames_shape(self) -> tuple[int, ...]:
        """The shape of the intensities, whose ravel is A(X)."""

    @property
    @abc.abstractmethod
    def signal_shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """m and n."""

    @property
    @abc.abstractmethod
    def is_complex(self) -> bool: ...

    @property
    def frame_count(self) -> int:
        return self.frames_shape[0]

    @property
    def frame_size(self) -> int:
        return math.prod(self.frames_shape[1:])

    @property
    def is_far_field(self) -> bool:
        """Whether the frames are diffraction patterns, with the zero frequency in their corner."""
        return False

    @property
    def per_frame(self) -> Any:
        """What differs between frames: arrays with the frames along their first axis."""
        return None

    def with_frames(self, per_frame: Any) -> Self:
        return self

    @property
    def probe(self) -> Array | None:
        """The probe or pupil that all frames share: (h, w), or its modes (K, h, w)."""
        return None

    def with_probe(self, probe: Array | None) -> Self:
        """None leaves it as it is."""
        return self

    @property
    def positions(self) -> Array | None:
        """(frames, 2), in pixels, if the frames have places that can be corrected."""
        return None

    def moved(self, moves: Array | None) -> Self:
        """With that added to the positions. None leaves them as they are."""
        return self

    def from_signal(self, signal: Array) -> Array:
        """The vector (n,) of a signal."""
        return signal.ravel()

    def to_signal(self, vector: Array) -> Array:
        return vector.reshape(self.signal_shape)

    def as_start(self, start: Array) -> Array:
        """The user's first guess in the signal's shape, if it has another that means something."""
        return start

    @abc.abstractmethod
    def starts(self, stack: "Stack", key: Array) -> list[Array]:
        """First guesses (n,), of any length. The fit takes the one that is nearest to the frames."""

    def twin(self, factor: Array) -> Array | None:
        """Another factor that may well give the same frames."""
        return None

    @abc.abstractmethod
    def to_planes(self, factor: Array) -> Array:
        """From (n, r)."""

    @abc.abstractmethod
    def from_planes(self, planes: Array) -> Array:
        """The adjoint of `to_planes`."""

    @abc.abstractmethod
    def intensities(self, planes: Array) -> Array:
        """(frames, pixels), summed over the modes of the signal and of the probe."""

    @abc.abstractmethod
    def add_gradient(self, planes: Array, weigh: Weigh, total: Planes) -> tuple[Planes, Any]:
        """`total` plus half the gradient of Σ w z at fixed weights w, which for the signal is A*(w) U."""

    @abc.abstractmethod
    def add_coverage(self, planes: Array, weights: Array, total: Planes) -> Planes:
        """`total` plus the diagonal of A*(y) for y = weights[j] on frame j, and the like for the probe."""

    @property
    def peak_coverage(self) -> Array | float:
        """The most that one frame covers any unknown. Only `Habits.faint` needs it."""
        return 0.0

    @property
    def faint_coverage(self) -> Array | float:
        return self.habits.faint * self.peak_coverage if self.habits.faint else 0.0

    def probe_steps(self, coverage: Array) -> Array:
        """The preconditioner for the probe, from its coverage."""
        raise NotImplementedError

    def damping(self, coverage: Array, loss: Array) -> Array | float:
        """A factor on the unknowns (n, 1) of the finished picture, for a fit with this relative loss."""
        return jnp.ones((), loss.dtype)
