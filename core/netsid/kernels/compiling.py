"""Compile a loop with numba when it is first called, so that importing netsid compiles and loads nothing."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")

# All of fast math but the assumption that nothing overflows: a diverging run must be seen to diverge.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """numba keeps the machine code beside the source or, if that is read-only, in the user's cache.

    It compiles anew for each layout of the arrays. So a kernel is given contiguous, writable ones only, which
    `warming` has seen.
    """

    @cache
    def kernel() -> Callable[P, R]:
        njit = _numba().njit
        try:
            made = njit(function, cache=True, fastmath=_FAST_MATH, nogil=True)
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            made = njit(function, fastmath=_FAST_MATH, nogil=True)
        return cast("Callable[P, R]", made)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return kernel()(*args, **kwargs)

    return call


@cache
def _numba() -> Any:
    import numba

    from netsid.kernels import lowering

    lowering.register()
    return numba
