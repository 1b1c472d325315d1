"""Compile kernels with numba where it is installed, and leave them plain Python where it is not."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Every fast-math flag except those that assume no NaN or infinity: NaN marks a missing value.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"arcp", "contract", "nsz", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile `function` on first use, cached on disk and without the GIL."""
    try:
        import numba
    except ImportError:
        return function
    return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def kernel_helper(function: F) -> F:
    """For what kernels call, and makes no array. Called from Python it is not compiled.

    It needs no wrapper for Python, and counts no references to its arrays.
    """
    try:
        from numba.extending import register_jitable
    except ImportError:
        return function
    return register_jitable(_nrt=False, **_OPTIONS)(function)
