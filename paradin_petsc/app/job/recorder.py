"""Writes a run's results and checkpoints as it goes, and picks both up again after an interruption.

A kill at any moment leaves a checkpoint that the results reach up to, because of the order of writing:
levels, history, index, and last the checkpoint. A resumed run cuts the results back to the checkpoint.
"""

import json
import time
import uuid
from contextlib import ExitStack
from dataclasses import asdict
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from paradin_petsc.app.job.hosts import require_shared
from paradin_petsc.app.job.missed import missed_output
from paradin_petsc.app.job.report import versions
from paradin_petsc.app.job.restart import (
    STEP_SIZE,
    find_checkpoint,
    identity_of,
    kept_step_size,
    require_restartable,
)
from paradin_petsc.app.job.signals import StopRequest
from paradin_petsc.app.simulation.failures import together
from paradin_petsc.app.simulation.observers import ErrorSums, Observer, at_start
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.app.storage.checkpoint import Header, read_states, write_checkpoint
from paradin_petsc.app.storage.files import atomic_file, claimed, plain, prepare_to_write, streamed
from paradin_petsc.app.storage.results import Index, Results, format_for
from paradin_petsc.app.storage.vtk import level_parts
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import Memory, WindowEnd
from paradin_petsc.parallel.faults import notice

INDEX_SECONDS = 5.0
"""How stale the index of a running job may get."""


class Recorder(Observer):
    """Collective over all ranks. The index and the history are rank 0's; the levels are their owners'."""

    def __init__(self, simulation: Simulation, stop: StopRequest) -> None:
        self.simulation = simulation
        self.comm = simulation.comm
        self.stop = stop
        self.output = simulation.config.output
        self.checkpoint = simulation.config.checkpoint
        self.results = Results(self.output.file) if self.output else None
        self.config = simulation.config.as_dict()
        self.identity = identity_of(simulation)
        self.resumed_from: int | None = None
        self.stopped_by = ""
        self.run = ""
        self.index = Index({})
        self._index_written = time.monotonic()
        self._checkpointed = 0
        self._new_levels: dict[int, float] = {}
        self._new_history: list[str] = []

    def files(self) -> dict[str, Path]:
        named = {
            "results": self.results and self.results.path,
            "checkpoint": self.checkpoint and self.checkpoint.file,
        }
        return {name: path for name, path in named.items() if isinstance(path, Path)}

    def start(self, claims: ExitStack) -> None:
        """Resume if there is a checkpoint. Whatever is refused is refused before anything is changed."""
        if self.checkpoint:
            require_restartable(self.simulation.settings)
            if self.simulation.settings.options.get("ts_paradin_window") == "all":
                notice(
                    self.comm, "checkpoints come at window ends, so -ts_paradin_window all has none midway"
                )
        header = None
        kept = None
        with together(self.comm):
            if self.comm.rank == 0:
                for path in self.files().values():
                    prepare_to_write(path)
                    claims.enter_context(claimed(path))
                header = self._find_checkpoint()
                self.run = header.run if header else uuid.uuid4().hex
                kept = self._results_to_continue()
        self._require_shared_folders()
        header, self.run = self.comm.bcast((header, self.run))
        if header:
            self._resume(header)
        for origin in () if header else self.simulation.config.problem.origins:
            unfinished = "" if origin.status == "complete" else ", whose run did not reach its end"
            level = f"step {origin.step} (t = {origin.time:g}) of {origin.path}"
            notice(self.comm, f"the initial value, at t = 0, is {level}{unfinished}")
        self.simulation.find_start()
        first = at_start(self.simulation.ts)
        if not header:
            # It ties the results to this run from their first byte on.
            self._write_checkpoint(first)
        if self.results:
            with together(self.comm):
                if self.comm.rank == 0:
                    self._open_results(self.results, kept, first.step, first.time)
            if not self.comm.bcast(first.step in self.index.times):
                with together(self.comm):
                    if self.simulation.time_comm.rank == 0:
                        self.level(first.step, first.time, first.state)
            self._update_results(now=True)

    def _require_shared_folders(self) -> None:
        """Each group's first rank writes levels, and every rank reads its part of a checkpoint."""
        if self.results:
            folder = self.results.folder if self.results.folder.is_dir() else self.results.path.parent
            require_shared(folder, self.comm, needed=self.simulation.space_comm.rank == 0)
        if self.checkpoint:
            require_shared(self.checkpoint.file.parent, self.comm)

    def _find_checkpoint(self) -> Header | None:
        if not self.checkpoint:
            return None
        return find_checkpoint(self.checkpoint.file, self.simulation)

    def _results_to_continue(self) -> Index | None:
        if not (self.results and self.output and self.results.exist()):
            return None
        try:
            index = self.results.read_index()
        except ParadinError:
            index = None
        if index and index.record["run"] == self.run:
            return index
        nothing_computed = index and index.record["status"] == "failed" and not any(index.times)
        if self.output.overwrite or nothing_computed:
            return None
        found = self.results.path if self.results.path.exists() else self.results.folder
        raise ParadinError(
            f"{found} exists already; set output.file to another name, or add --set output.overwrite=true"
        )

    def _resume(self, header: Header) -> None:
        assert self.checkpoint
        with together(self.comm):
            states = read_states(self.checkpoint.file, header, self.simulation.problem.rows)
        times, levels = zip(*sorted(dict(zip(header.times, states, strict=True)).items()), strict=True)
        next_size = header.next_size if self.simulation.settings.adaptive else 0.0  # an end may have cut it
        self.simulation.continue_from(header.step, Memory(times, levels, header.order, next_size))
        sums: dict[str, Any] = {
            name: np.nan if value is None else value for name, value in header.error_sums.items()
        }
        self.simulation.errors.earlier = ErrorSums(**sums)
        self.resumed_from = self._checkpointed = header.step
        if size := kept_step_size(header, self.simulation):
            self.simulation.ts.setTimeStep(size)
            self.identity[STEP_SIZE] = size
            notice(self.comm, f"the steps keep their size of {size:g}, so there are more than time.steps")
        if self.simulation.at_end(header.step, header.time):
            notice(
                self.comm,
                f"{self.checkpoint.file} is at step {header.step} already; delete it to solve again",
            )
        elif header.step:
            notice(
                self.comm, f"resuming from step {header.step} (t = {header.time:g}) of {self.checkpoint.file}"
            )

    def _open_results(self, results: Results, kept: Index | None, step: int, now: float) -> None:
        attempts = kept.record["attempts"] if kept else []
        if not (attempts and self.simulation.at_end(step, now)):
            attempts = [*attempts, self._attempt(step)]
        times = kept.times if kept else {}
        present = {saved: at for saved, at in times.items() if results.level_path(saved).exists()}
        if lost := [saved for saved in times if saved < step and saved not in present]:
            notice(self.comm, f"levels are missing from {results.folder}, the first at step {min(lost)}")
        record = {"run": self.run, "status": "running", "config": self.config, "attempts": attempts}
        self.index = Index({**record, "format": format_for(self.simulation.config.problem.names)}, present)
        reached = results.cut_back(self.index, step if kept else -1)
        if reached < step:
            notice(
                self.comm, f"{results.path} has a gap: nothing was saved from step {reached} to step {step}"
            )
        if self.checkpoint and (missed := missed_output(self.simulation, times, step, now)):
            notice(
                self.comm,
                f"cannot give the output at {missed}: it was not saved, and the run resumes at t = {now:g}; "
                f"to solve again, delete {self.checkpoint.file} and set output.overwrite",
            )

    def _attempt(self, step: int) -> dict[str, Any]:
        return {
            "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            "first_step": step,
            "ranks": self.comm.size,
            "time_groups": self.simulation.time_comm.size,
            "options": self.simulation.settings.options,
            "versions": versions(),
        }

    def _is_chosen(self, step: int, now: float) -> bool:
        assert self.output
        every = self.output.every
        levels = self.output.levels
        moments = self.simulation.moments
        if levels is not None:
            return step in levels
        if self.output.times:
            return moments.include(step, now)
        due = moments.include(step, now) if moments else step % (every or 1) == 0
        return due or self.simulation.at_end(step, now)

    def level(self, step: int, time: float, state: np.ndarray) -> None:
        if not (self.results and self._is_chosen(step, time)):
            return
        problem = self.simulation.problem
        space = self.simulation.space_comm
        title = f"paradin step {step} time {float(time)!r}"
        state = problem.completed(time, state)
        exact = problem.exact(time)
        exact = None if exact is None else problem.completed(time, exact)
        parts = level_parts(title, problem.axes, problem.spec.names, state, exact)
        with together(space), streamed(space, parts) as chunks:
            if space.rank == 0:
                with atomic_file(self.results.level_path(step)) as stream:
                    stream.writelines(chunks)
                self._new_levels[step] = float(time)

    def window(self, end: WindowEnd) -> bool:
        due = False
        if self.checkpoint:
            self.stopped_by = max(self.comm.allgather(self.stop.received))
            due = bool(self.stopped_by) or end.step - self._checkpointed >= self.checkpoint.every
            due = due or self.simulation.at_end(end.step, end.time)
        if self.results:
            if self.comm.rank == 0:
                self._new_history.append(_history_line(end))
            self._update_results(now=due)
        if due:
            self._write_checkpoint(end)
        return bool(self.stopped_by)

    def _update_results(self, now: bool) -> None:
        assert self.results
        written = self.comm.gather(self._new_levels)
        self._new_levels = {}
        with together(self.comm):
            if written is not None:
                for levels in written:
                    self.index.times.update(levels)
                if now or time.monotonic() > self._index_written + INDEX_SECONDS:
                    self._write_index(self.results)

    def _write_index(self, results: Results) -> None:
        lines = self._new_history
        self._new_history = []
        results.append_history(lines)
        results.write_index(self.index)
        self._index_written = time.monotonic()

    def _write_checkpoint(self, end: WindowEnd) -> None:
        if not self.checkpoint:
            return
        simulation = self.simulation
        memory = end.memory
        assert memory
        copies = 2 if len(memory.times) == 1 else 1  # the format has at least two levels
        times = [float(time) for time in memory.times[::-1]] * copies
        states = memory.states[::-1] * copies
        header = Header(
            run=self.run,
            config=self.config,
            scheme=self.identity,
            shape=list(simulation.problem.shape),
            step=int(end.step),
            time=times[0],
            earlier_time=times[1],
            error_sums=plain(asdict(simulation.errors.total())),
            versions=versions(),
            fields=simulation.config.problem.names,
            older_times=times[2:],
            order=int(memory.order),
            next_size=float(memory.next_size),
        )
        with together(self.comm):
            if simulation.time_comm.rank == 0:
                write_checkpoint(self.checkpoint.file, header, states, simulation.space_comm)
        self._checkpointed = end.step

    def finish(self, status: str) -> None:
        """Close the index. It does not communicate, so it is safe after a failure."""
        if self.results and self.index.record:
            self.index.record["status"] = status
            self._write_index(self.results)


def _history_line(end: WindowEnd) -> str:
    names = ("step", "time", "levels", "newton_iterations", "linear_iterations")
    window = {name: getattr(end, name) for name in names}
    return json.dumps(plain({**window, "residual_norms": list(end.residual_norms)}))
