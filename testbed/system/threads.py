"""Keeps the numeric libraries on one thread, so that CPU figures and trajectories repeat."""

import os

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)


def use_one_thread() -> None:
    """Call before NumPy or OpenCV is imported; child processes inherit it."""
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
