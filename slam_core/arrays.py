"""The array type and the compiler settings that all numeric code shares."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
# Numba compiles a kernel anew for each literal that it is called with, but once for np.int64(...).
Whole = int | np.int64

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}

# Why compiled kernels cannot be kept on disk. Empty while they can.
cache_failures: list[str] = []


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, keep it on disk, and run it without the GIL."""
    from numba import njit

    compiled: Any = njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        try:
            from slam_core.kernel_cache import attach

            attach(compiled)
        except Exception as error:  # Changed internals of Numba can raise anything.
            note_cache_failure(error)
    return cast(_Function, compiled)


def note_cache_failure(error: Exception) -> None:
    """Record that a kernel cannot be kept on disk, and warn the first time."""
    cache_failures.append(f"{type(error).__name__}: {error}")
    if len(cache_failures) == 1:
        remedy = "set NUMBA_CACHE_DIR" if isinstance(error, OSError) else "install an older Numba"
        warnings.warn(
            f"compiled kernels cannot be kept on disk ({cache_failures[0]}), so every process "
            f"compiles its own. To avoid that, {remedy}",
            stacklevel=1,
        )


def grown(array: Array, rows: int, fill: float = 0) -> Array:
    """The array itself if it has room for `rows`, else a longer copy filled up with `fill`."""
    if rows <= len(array):
        return array
    longer = np.zeros((max(rows, len(array) * 3 // 2), *array.shape[1:]), dtype=array.dtype)
    longer[: len(array)] = array
    if fill:
        longer[len(array) :] = fill
    return longer
