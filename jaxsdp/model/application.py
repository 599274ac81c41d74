"""What a builder may decide for its own problems, where it knows more than the model shows."""

import abc
from typing import Any

from jax.sharding import Mesh


class Application(abc.ABC):
    """Subclasses are pytrees. The types below are those of layers that this one cannot import."""

    @abc.abstractmethod
    def choice(self, problem: Any) -> Any:
        """The default solvers, as a `driver.choice.Choice`; or None to leave that to the driver."""

    @abc.abstractmethod
    def check_solver(self, problem: Any, solver: Any) -> None:
        """Raise if the solver would answer another question than was asked."""

    @abc.abstractmethod
    def ranks(self, problem: Any) -> tuple[int, int]:
        """The first rank of `LowRank`, and the highest."""

    @abc.abstractmethod
    def sharded(self, problem: Any, mesh: Mesh) -> Any:
        """The problem with its large arrays split among the devices."""
