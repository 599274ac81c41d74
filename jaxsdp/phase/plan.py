"""What the core is told: which solvers take the problem, at what ranks, and how it is split among devices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsdp.driver.choice import Choice
from jaxsdp.driver.plan import Attempt, Ended
from jaxsdp.linalg import mesh as meshes
from jaxsdp.linalg.arrays import pytree
from jaxsdp.model.application import Application
from jaxsdp.model.losses import Poisson
from jaxsdp.model.problem import Problem
from jaxsdp.model.status import Status
from jaxsdp.model.targets import Interval
from jaxsdp.phase.by_frame import NO_CONVEX_FORM, Signals
from jaxsdp.phase.flow.solver import AmplitudeFlow
from jaxsdp.phase.recovery import Recovery
from jaxsdp.phase.setups.base import Setup
from jaxsdp.phase.setups.frames import Frames
from jaxsdp.phase.setups.sharded import Sharded
from jaxsdp.phase.stack import Stack
from jaxsdp.solvers.low_rank.solver import LowRank

# The most m·√n at which a rank near √n is affordable. The optimum for noisy intensities has such a rank.
_PROVABLE_WORK = 2**20
# By default the proof is made up to this many readings, where it takes a few seconds. Its rank is this
# multiple of their root, which is a little above the optimum's, so that no other rank has to be compiled.
_PROVED_READINGS = 10_000
_PROOF_RANK = 0.4
# What the convex problem is allowed after a poor fit. The optimum for frames that no signal explains takes
# thousands of steps, and is no picture.
_RESCUE_STEPS = 200


def is_provable(setup: Setup) -> bool:
    """Whether the convex problem of a noisy fit can be solved at reasonable cost."""
    m, n = setup.shape
    return setup.habits.is_convex and m * n**0.5 <= _PROVABLE_WORK


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConvexFit(LowRank):
    """`LowRank`, optimised as little as the fit that it follows."""

    traits = LowRank.traits._replace(unoptimised_size=AmplitudeFlow.traits.unoptimised_size)


@pytree
class PhaseRetrieval(Recovery, Application):
    def choice(self, problem: Problem) -> Choice | None:
        """A fit of the signal; then the convex problem, where that has another optimum or can be proved."""
        options = self.options
        if options.is_equality:
            return None
        fit = AmplitudeFlow()
        reason = "for a signal"
        if options.has_trace_term:
            convex: LowRank = LowRank()
            rescue = Attempt(convex, follows=_after(Status.STALLED))
            return Choice(convex, trial=fit, sequels=(_proof(convex), rescue), reason=reason)
        setup = Stack.of(problem).setup
        is_stated = setup.habits.is_convex and options.is_complete and not (options.real or options.fit_probe)
        if not is_stated or setup.shape[0] > _PROVED_READINGS:
            return Choice(fit, reason=reason)
        convex = ConvexFit(rank=max(math.ceil(_PROOF_RANK * setup.shape[0] ** 0.5), options.modes + 1))
        rescue = Attempt(convex, "rescue of a fit", None, _after(Status.STALLED), None, _RESCUE_STEPS, True)
        return Choice(convex, trial=fit, compiled=fit, sequels=(_proof(convex), rescue), reason=reason)

    def check_solver(self, problem: Problem, solver: Any) -> None:
        if isinstance(solver, AmplitudeFlow):
            return
        if isinstance(problem.domain, Signals):
            raise ValueError(NO_CONVEX_FORM)
        if self.options.real or self.options.fit_probe:
            raise ValueError(
                "real, nonnegative and fit_pupil need the default solver; leave the solver and rank out"
            )

    def ranks(self, problem: Problem) -> tuple[int, int]:
        # A Poisson fit of rank one is often trapped between the measurements that it has all but zeroed.
        first = self.options.modes + isinstance(problem.target, Poisson)
        setup = Stack.of(problem).setup
        if is_provable(setup):
            return first, problem.n
        has_room = not isinstance(setup, Frames) or setup.fits_at_once(4 * self.options.modes)
        return first, 2 * first if has_room else self.options.modes + 1

    def sharded(self, problem: Problem, mesh: Mesh) -> Problem:
        """Frames that are not valid fill up the last device."""
        setup = Stack.of(problem).setup
        if not isinstance(setup, Frames) or isinstance(problem.target, Interval):
            raise ValueError("shard needs frames, fitted by least squares, a Poisson loss or an equality")
        given = setup.frame_count
        count = meshes.rounded_up(given, mesh)

        def by_frames(array: Any, length: int = count, **how: Any) -> Any:
            return meshes.place(meshes.padded(array, 0, length, **how), mesh, meshes.split(0))

        is_real = by_frames(np.ones(given, bool))
        setup = setup.with_frames(jax.tree.map(lambda array: by_frames(array, mode="edge"), setup.per_frame))
        valid: Any = self.readings.valid
        if count > given:
            valid = np.ones((1, 1), bool) if valid is None else valid
            valid = np.broadcast_to(valid, (given, valid.shape[1]))
        readings = jax.tree.map(
            lambda array: by_frames(array) if len(array) == given else array,
            self.readings._replace(valid=valid),
        )
        names = "means", "brightness", "level", "offset", "dark_variance"
        filled: dict[str, Any] = {
            name: meshes.padded(getattr(self.statistics, name), 0, count, mode="edge") for name in names
        }
        options = self.options._replace(is_complete=self.options.is_complete and count == given)
        recovery = dataclasses.replace(
            self, readings=readings, statistics=self.statistics._replace(**filled), options=options, mesh=mesh
        )
        if isinstance(problem.domain, Signals):
            return dataclasses.replace(
                problem, domain=dataclasses.replace(problem.domain, setup=setup), application=recovery
            )

        m = setup.shape[0]
        target = jax.tree.map(lambda leaf: by_frames(leaf, m) if np.ndim(leaf) else leaf, problem.target)
        if isinstance(problem.target, Poisson) and np.ndim(problem.target.background):
            background = by_frames(problem.target.background, m, mode="edge")  # it must stay positive
            target = dataclasses.replace(target, background=background)
        domain = dataclasses.replace(problem.matrices, operator=Sharded(setup, is_real, mesh))
        return dataclasses.replace(problem, domain=domain, target=target, application=recovery)


def _after(status: Status) -> Callable[[Ended], bool]:
    return lambda last: last.solution.status == status and isinstance(last.attempt.solver, AmplitudeFlow)


def _proof(convex: LowRank) -> Attempt:
    return Attempt(convex, follows=_after(Status.RECOVERED), must_solve=True)
