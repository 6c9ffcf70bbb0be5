"""What the controller asks of a window, and what it hears back."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    levels: int
    guess: str
    pipelined: bool
    pc_type: str  # of a window that is not pipelined
    most_linear_iterations: int | None
    most_iterations: int  # of pipelined Newton
    stride: int
    renew: bool  # start with new Jacobians
    renewal_cost: float  # in Newton iterations; at 0, every iteration has new ones
    joint_renewal: int  # the iteration after which all groups that are unsolved renew; 0 for none
    retry: bool


@dataclass(frozen=True)
class Record:
    """The same on every rank."""

    plan: Plan
    solved: int  # leading levels that are accepted
    iterations: int
    linear_iterations: int
    norms: tuple[float, ...]
    reason: int  # the SNES's
    linear_solver_failed: bool
    stale: bool  # some iteration used an old or a shared Jacobian
    renewed: bool  # all levels got new Jacobians
    slow_iteration: int = 0  # the first after which a group had to renew
    assembled: bool = True  # some group asked the program for a Jacobian

    @property
    def complete(self) -> bool:
        return self.solved == self.plan.levels
