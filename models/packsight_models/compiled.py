"""Compile kernels with numba where it is installed, and leave them plain Python where it is not."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Every fast-math flag except those that assume no NaN or infinity: NaN marks a missing value.
_FAST_MATH = {"arcp", "contract", "nsz", "reassoc"}


def kernel(function: F) -> F:
    """Compile `function` on first use, cached on disk and without the GIL."""
    return _compiled(function, "never")


def inlined(function: F) -> F:
    """A small part of other kernels. A call would count references to its arrays, at more than its cost."""
    return _compiled(function, "always")


def _compiled(function: F, inline: Literal["always", "never"]) -> F:
    try:
        import numba
    except ImportError:
        return function
    compiler = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", inline=inline)
    return cast(F, compiler(function))
