"""Compiled building blocks for your own loops.

They work in place, allocate nothing, release the GIL, and can be called from Python or from
your own ``@njit`` code, cached or not. They check nothing: each docstring states what must
hold, and breaking that can corrupt memory.
"""

from tlambda.kernels._projector import project, project_fourier
from tlambda.kernels._select import scratch_size, top_s
from tlambda.kernels._update import tlambda_reflect, tlambda_update

__all__ = [
    "project",
    "project_fourier",
    "scratch_size",
    "tlambda_reflect",
    "tlambda_update",
    "top_s",
]
