"""The tracer, on a relay of work whose critical path is known."""

import sys

import pytest
from plugin.programs import script

from paradin_petsc.app.trial.projection import project

RELAY = """
import ctypes, time
import numpy as np
from mpi4py import MPI

world, data = MPI.COMM_WORLD.Dup(), np.zeros(20_000)
everyones = np.zeros(world.size * len(data))

def work(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass

def point_to_point(send, receive):
    def hand_over(rank):
        if world.rank == rank:
            send(data, (rank + 1) % world.size)
        if world.rank == (rank + 1) % world.size:
            receive(data, rank)
    return hand_over

HAND_OVERS = [
    point_to_point(world.Send, world.Recv),
    point_to_point(lambda *to: world.Isend(*to).Wait(), lambda *source: world.Irecv(*source).Wait()),
    lambda rank: world.Bcast(data, rank),
    lambda rank: world.Ibcast(data, rank).Wait(),
    lambda rank: world.Allreduce(MPI.IN_PLACE, data),
    lambda rank: world.Allgather(data, everyones),
    lambda rank: world.Allgatherv(data, everyones),
    lambda rank: MPI.Request.Waitall([world.Iallgatherv(data, everyones)]),
    lambda rank: None,
]
world.Barrier()
ctypes.CDLL(None).trace_label(2)  # as inside TSSolve
for turn, hand_over in enumerate(HAND_OVERS):
    if world.rank == turn % world.size:
        work(0.1)
    hand_over(turn % world.size)
ctypes.CDLL(None).trace_label(1)
"""


@pytest.mark.slow
def test_work_that_each_kind_of_message_hands_on_adds_up(tmp_path):
    path, _ = project([sys.executable, str(script(tmp_path, RELAY))], 3, {}, 120)
    assert 0.9 <= path.solve_seconds < 1  # a call that the tracer missed would take 0.1 s or more off
