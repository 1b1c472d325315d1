"""Compile kernels with numba where it is installed, and leave them plain Python where it is not.

numba keeps a compiled kernel until the kernel's own file changes. After editing a function that a kernel of
another file calls, delete the `*.nbi` files in the `__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Every fast-math flag except those that assume no NaN or infinity: NaN marks a missing value.
    "fastmath": {"arcp", "contract", "nsz", "reassoc"},
    # A division by zero gives infinity or NaN, as in NumPy, and raises nothing.
    "error_model": "numpy",
    # Nothing calls a kernel from C, and leaving that wrapper out shortens the compilation.
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile `function` on first use. The result is cached on disk, and runs without the GIL."""
    try:
        import numba
    except ImportError:
        return function
    return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def kernel_helper(function: F) -> F:
    """Let kernels call `function`, which is compiled into them. Called from Python, it runs as Python.

    A helper is inlined and counts no references to its arrays, so splitting a kernel into helpers costs no
    speed. It must not create or reshape an array, though it may index and slice those that it is given.
    """
    try:
        from numba.extending import register_jitable
    except ImportError:
        return function
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
