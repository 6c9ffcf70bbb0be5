"""Newton's method on a window of levels, and the SNES type paradin."""

from paradin_petsc.newton.pipelined import PipelinedNewton

__all__ = ["PipelinedNewton"]
