"""How a solve ended."""

import enum

# The code of a solve that goes on. No solution that reaches the user has it.
RUNNING = -1


class Status(enum.IntEnum):
    """The outcome of a solve. The numbers are stable, and are what a traced or batched solution holds."""

    SOLVED = 0
    MAX_STEPS = 1
    TIME_LIMIT = 2
    RANK_LIMIT = 3
    STALLED = 4
    NEEDS_X64 = 5
    NOT_FINITE = 6
    INVALID_INPUT = 7
    STATIONARY = 8
    INFEASIBLE = 9
    UNBOUNDED = 10
    INTERRUPTED = 11
    PROJECTED = 12
    INCONCLUSIVE = 13
    RECOVERED = 14

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()


# The statuses after which no other solver is tried.
VERDICTS = (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED)
# Those with which a solve was cut short.
UNFINISHED = (Status.MAX_STEPS, Status.TIME_LIMIT, Status.INTERRUPTED)
# Those with which a point has fallen short, while its bound holds.
UNDECIDED = (
    RUNNING,
    Status.MAX_STEPS,
    Status.TIME_LIMIT,
    Status.RANK_LIMIT,
    Status.STALLED,
    Status.NEEDS_X64,
    Status.INTERRUPTED,
)

_MESSAGES = {
    Status.SOLVED: "The gap and the infeasibility are within the tolerance.",
    Status.MAX_STEPS: "The steps ran out before the tolerance was met. The bound holds. Allow more steps.",
    Status.TIME_LIMIT: "The time ran out before the tolerance was met. The bound holds. Allow more time.",
    Status.RANK_LIMIT: (
        "The solution needs a higher rank than was allowed. The bound holds. "
        "Raise max_rank; in the command, and under jit or vmap, raise rank."
    ),
    Status.STALLED: (
        "Progress stopped short of the tolerance. The bound holds. "
        "Ask for a larger tol, or give atol if the optimal value is near zero."
    ),
    Status.NEEDS_X64: (
        "float32 cannot prove this tolerance. The bound holds. Turn x64 on with "
        "jax.config.update('jax_enable_x64', True) and build the problem from float64 data."
    ),
    Status.NOT_FINITE: (
        "A NaN or an infinity appeared. Check the data for them, and scale it nearer to 1. "
        "Or the objective is unbounded."
    ),
    Status.INVALID_INPUT: "A traced tol was not positive, or a traced max_steps was negative.",
    Status.STATIONARY: (
        "No small change improves this point, but the loss is not convex, so a better one may exist. "
        "Nothing is proved. Try other keys."
    ),
    Status.INFEASIBLE: (
        "No X meets the constraints, and y is the evidence. Its largest entries show which ones conflict."
    ),
    Status.UNBOUNDED: (
        "The objective improves without limit along the returned X, unless no point is feasible at all. "
        "Look for a missing constraint, or give max_trace."
    ),
    Status.INTERRUPTED: "The solve was stopped before the tolerance was met. The bound holds.",
    Status.PROJECTED: (
        "This point is the best within the projection, and the optimum may be far better. The bound holds. "
        "Give the projector more rows, or solve the problem itself."
    ),
    Status.INCONCLUSIVE: (
        "The projection is infeasible, which says nothing of the problem itself. "
        "Give the projector more rows or more entries, or give dual_bounds."
    ),
    Status.RECOVERED: "The signal's fit has converged and is good, but is not proved optimal.",
}
