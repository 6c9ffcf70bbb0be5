"""The SNES type paradin: Newton's iterations as waves that follow one another through a window.

A level needs only the levels before it. So a time group starts its next iteration as soon as it has passed
its change on, and k iterations cost one sweep of the window where PETSc's Newton needs k. Nothing is global
before the end: there is no line search, and the monitors hear of the iterations afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.acceptance import Evidence
from paradin_petsc.levels.fallback import NOT_FINITE
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.chunks import Chunk, LevelChunk, Unproven
from paradin_petsc.newton.coarse import CoarsePropagator
from paradin_petsc.newton.guesses import Extrapolator
from paradin_petsc.newton.link import Link
from paradin_petsc.newton.parareal import GUESS_ROWS, BlockChunk, coarse_guess
from paradin_petsc.newton.rules import Order, Record
from paradin_petsc.newton.snes import create_snes, read_options_as
from paradin_petsc.newton.window import Rows, Window
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.options import help_once
from paradin_petsc.plugin.names import SNES_PARADIN

Reason = PETSc.SNES.ConvergedReason
SOLVE_ATTRIBUTE = "paradin_solve"


class PipelinedNewton(Context):
    retire = ("SNESSetType", b"newtonls")

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
        solve: Callable[[], Record] | None = snes.getAttr(SOLVE_ATTRIBUTE)
        if solve is None:
            raise ParadinError(
                "-snes_type paradin solves the windows of -ts_type paradin or paradin_bdf only"
            )
        record = solve()
        for iteration, norm in enumerate(record.norms):
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(norm)
            snes.logConvergenceHistory(norm)
            snes.monitor(iteration, norm)
        snes.setIterationNumber(len(record.norms))
        snes.setConvergedReason(record.reason)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII("  pipelined Newton: the levels' own solvers do the work of the KSP below\n")


@dataclass(slots=True)
class _Outcome:
    """Says how one group's part of a window went."""

    solved: int = 0  # of its leading levels
    gave_up: bool = False
    stale: bool = False
    iterations: int = 0
    first_size: float = 0.0
    rate: float = 0.0
    guess_updates: float = 0.0
    coarse_solve: float = 0.0
    squares: list[float] = field(default_factory=list)  # of its residual before each iteration

    def add(self, chunk: Chunk) -> None:
        self.stale |= chunk.stale
        self.iterations += len(chunk.sizes)
        for iteration, norm in enumerate(chunk.norms):
            if iteration == len(self.squares):
                self.squares.append(0.0)
            self.squares[iteration] += norm * norm


def converge(chunk: Chunk, link: Link, earlier: np.ndarray) -> bool:
    """Iterates until the chunk and all before it have passed, or one gives up. `earlier` takes messages."""
    space = chunk.chord.equation.space
    while chunk.evaluate(not link.is_live):
        received = link.receive(earlier)
        if link.has_failed:
            break
        if chunk.passed and received is None:
            return True
        last = chunk.propagate(received)
        if link.has_next and not math.isfinite(space.norm(last[-1])):
            chunk.judge()
            break
        link.send(last)
        if not chunk.judge():
            break
        if chunk.passed and not link.is_live:
            return True
    return False


class Newton:
    """Solves one window after another under the SNES `snes`, whose vector is each group's last level."""

    def __init__(self, chord: Chord, make_coarse: Callable[[], CoarsePropagator], most_unproven: int) -> None:
        self._chord = chord
        self._make_coarse = make_coarse
        self._unproven = Unproven(chord, most_unproven)
        equation = chord.equation
        ranks = chord.faults.ranks
        rows = equation.x.getLocalSize()
        self._memory = Rows(rows)
        self._messages = Rows(rows)
        self._evidence = Evidence()  # of this group's last blocks
        self._x = PETSc.Vec().createMPI((rows, ranks.groups * equation.size), comm=ranks.world)
        self._f = self._x.duplicate()
        self.snes = snes = create_snes(equation, ranks.world)
        snes.setFunction(_no_function, self._f)
        snes.setType(SNES_PARADIN)
        prefix = snes.getOptionsPrefix() or ""
        ksp = snes.getKSP()
        ksp.setOptionsPrefix(f"{prefix}paradin_unused_")
        ksp.setType("preonly")
        ksp.pc.setType("none")
        with help_once(prefix, hide=True):
            read_options_as(snes, SNES_PARADIN)
        snes.setErrorIfNotConverged(False)
        self.most_iterations: int = snes.getTolerances()[3]

    def solve(self, window: Window) -> Record:
        self.snes.setAttr(SOLVE_ATTRIBUTE, lambda: self._run(window))
        try:
            self.snes.solve(None, self._x)
        finally:
            self.snes.setAttr(SOLVE_ATTRIBUTE, None)
        return window.record

    def _run(self, window: Window) -> Record:
        equation = self._chord.equation
        outcome = _Outcome()
        assemblies = equation.assemblies
        linear = self._linear_iterations()
        if window.levels:
            with equation.shown(window.levels[0].step):
                if window.plan.order is Order.STEPS:
                    self._level_by_level(window, outcome)
                else:
                    self._with_other_groups(window, outcome)
            self._x.array_w[:] = window.u[-1]
        linear = self._linear_iterations() - linear
        window.record = self._conclude(window, outcome, equation.assemblies > assemblies, linear)
        return window.record

    def _linear_iterations(self) -> int:
        return sum(operator.linear_iterations for operator in self._chord.jacobians.operators)

    def _level_by_level(self, window: Window, outcome: _Outcome) -> None:
        chord = self._chord
        link = Link()
        chunk = LevelChunk(window, chord, self._unproven, 1, self._memory)
        extrapolator = Extrapolator(chord.equation.space, chord.passes, window.history)
        is_in_doubt = True
        for index, level in enumerate(window.levels):
            if window.plan.guess == "constant":
                level.u[:] = level.before
            else:
                extrapolator.guess(level, is_in_doubt)
            chunk.begin(index)
            outcome.gave_up = not converge(chunk, link, level.u)
            outcome.add(chunk)
            if outcome.gave_up or not chunk.trusted():
                break
            outcome.solved += 1
            is_in_doubt = len(chunk.sizes) > 1
        self._prove(chunk, outcome)

    def _with_other_groups(self, window: Window, outcome: _Outcome) -> None:
        link = Link(window.layout)
        earlier = self._messages.take(window.depth)
        has_blocks = window.plan.order is Order.BLOCKS
        chunk = self._blocks(window, link, outcome) if has_blocks else self._levels(window)
        outcome.gave_up = chunk is None or not converge(chunk, link, earlier)
        is_final = not (link.is_live or link.has_failed)
        link.close(not outcome.gave_up, max(window.depth, GUESS_ROWS))
        if chunk is None:
            return
        outcome.add(chunk)
        if len(chunk.sizes) > 1 and chunk.sizes[0]:
            outcome.rate = (chunk.sizes[-1] / chunk.sizes[0]) ** (1 / (len(chunk.sizes) - 1))
        if is_final and not self._chord.faults.in_group():
            outcome.solved = chunk.trusted()
        if isinstance(chunk, LevelChunk):
            self._prove(chunk, outcome)
        else:
            outcome.first_size = chunk.first_size * self._chord.tolerance.of_move
            self._evidence = Evidence() if outcome.gave_up else chunk.evidence

    def _levels(self, window: Window) -> LevelChunk:
        chunk = LevelChunk(window, self._chord, self._unproven, len(window.levels), self._memory)
        chunk.begin(0)
        return chunk

    def _blocks(self, window: Window, link: Link, outcome: _Outcome) -> BlockChunk | None:
        coarse = self._make_coarse()
        has_guess = coarse_guess(window, coarse, link, self._memory)
        costs = np.array([coarse.updates, coarse.operator.choice.solve_cost if has_guess else 0.0])
        outcome.guess_updates, outcome.coarse_solve = self._chord.equation.space.reduced(costs, MPI.MAX)
        if not has_guess:
            return None
        return BlockChunk(window, self._chord, coarse, self._evidence, self._memory)

    def _prove(self, chunk: LevelChunk, outcome: _Outcome) -> None:
        """Gives up the levels that passed on the word of a Jacobian which the guard now finds unsound."""
        for unsound in (chunk.unsound_from, self._unproven.first_unsound(True)):
            if unsound is not None:
                outcome.solved = min(outcome.solved, unsound)
                outcome.gave_up = outcome.stale = True

    def _conclude(self, window: Window, outcome: _Outcome, assembled: bool, linear: int) -> Record:
        """One exchange among the groups tells all how the window went."""
        layout = window.layout
        plan = window.plan
        chord = self._chord
        is_short = outcome.solved < len(layout.levels)
        stop = layout.levels.start + outcome.solved if is_short else layout.count
        facts: list[float] = [
            stop,
            chord.faults.in_group(),
            outcome.gave_up,
            outcome.stale,
            assembled,
            linear,
        ]
        facts += [outcome.iterations, outcome.first_size, outcome.rate, len(outcome.squares)]
        facts += [chord.equation.calls, chord.jacobians.solves, outcome.guess_updates, outcome.coarse_solve]
        rows = [facts + outcome.squares]
        if layout.ranks.groups > 1:
            mine = np.zeros(len(facts) + plan.most_iterations + 1)
            mine[: len(rows[0])] = rows[0]
            everyone = np.empty((layout.ranks.groups, len(mine)))
            layout.ranks.time.Allgather(mine, everyone)
            rows = everyone.tolist()
        columns = list(zip(*rows, strict=True))
        solved, faulty, gave_up, stale, by_any, linears = columns[:6]
        iterations, sizes, rates, counts, calls, solves, guess_updates, coarse_solves = columns[
            6 : len(facts)
        ]
        norms = tuple(math.sqrt(sum(squares)) for squares in columns[len(facts) :][: int(max(counts))])
        reason = Reason.DIVERGED_DTOL if any(gave_up) else Reason.CONVERGED_SNORM_RELATIVE
        if any(faulty):
            reason = self._reason_of_fault(plan.order)
        if reason < 0 and not math.isfinite(sum(norms)):
            reason = NOT_FINITE
        working = [group for group, count in enumerate(iterations) if count]
        later = working[len(working) // 2 :]  # the first groups may hold the end of a transient
        return Record(
            plan=plan,
            solved=int(min(solved)),
            reason=reason,
            iterations=int(max(iterations)),
            linear_iterations=int(max(sum(linears), *iterations)),
            norms=norms,
            stale=any(stale),
            assembled=any(by_any),
            calls=int(sum(calls)),
            solves=int(sum(solves)),
            first_size=max((sizes[group] for group in later), default=0.0),
            rate=max((rates[group] for group in later), default=0.0),
            guess_updates=sum(guess_updates),
            coarse_solve=max(coarse_solves),
        )

    def _reason_of_fault(self, order: Order) -> int:
        """Raises a failure of the program, unless a coarse step may have led it where no stepper would."""
        try:
            self._chord.faults.agree()
        except Breakdown:
            pass
        except ParadinError:
            if order is not Order.BLOCKS:
                raise
        self._chord.jacobians.forget()
        return int(Reason.DIVERGED_LINEAR_SOLVE)

    def destroy(self) -> None:
        for item in (self.snes, self._x, self._f):
            item.destroy()


def _no_function(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
    raise ParadinError(
        "-snes_type paradin evaluates the levels one by one, and has no function of the window"
    )
