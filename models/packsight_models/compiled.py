"""Compile kernels with numba where it is installed, and leave them plain Python where it is not."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Every fast-math flag except those that assume no NaN or infinity: NaN marks a missing value.
_FAST_MATH = {"arcp", "contract", "nsz", "reassoc"}


def kernel(function: F) -> F:
    """Compile `function` on first use, cached on disk and without the GIL."""
    try:
        import numba
    except ImportError:
        return function
    return cast(F, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))
