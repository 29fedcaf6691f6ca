"""The array type and the compiler settings that all numeric code shares."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
# Numba compiles a kernel anew for each literal that it is called with, but once for np.int64(...).
Whole = int | np.int64

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, keep it on disk, and run it without the GIL."""
    from numba import njit

    from slam_core.kernel_cache import KernelCache

    compiled: Any = njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(compiled)
    return cast(_Function, compiled)


def grown(array: Array, rows: int, fill: float = 0) -> Array:
    """The array itself if it has room for `rows`, else a longer copy filled up with `fill`."""
    if rows <= len(array):
        return array
    longer = np.zeros((max(rows, len(array) * 3 // 2), *array.shape[1:]), dtype=array.dtype)
    longer[: len(array)] = array
    if fill:
        longer[len(array) :] = fill
    return longer
