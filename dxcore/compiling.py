"""Compile kernels with a disk cache that notices every change to them.

numba looks at a kernel's own file only. But a kernel also freezes the functions and the constants
that it takes from other files, so their digest becomes part of the name that it is cached under.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

_NUMBA_TYPES = ("CPUDispatcher", "_Intrinsic")

_kernels: list[Any] = []


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached and free of the GIL. A division by zero gives infinity as in NumPy."""

    def compile_(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest(function.__module__)}"
        kernel = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        _kernels.append(kernel)
        return kernel

    return compile_


def has_compiled() -> bool:
    """Whether this process has had to compile any kernel, because the disk cache lacked it."""
    return any(kernel.stats.cache_misses for kernel in _kernels)


@cache
def _digest(name: str) -> str:
    """Of a module's source, the numbers that it has imported, and likewise of imported kernels."""
    module = sys.modules[name]
    parts = [inspect.getsource(module), inspect.getsource(compiled)]
    for value in list(vars(module).values()):
        if isinstance(value, int | float):
            parts.append(repr(value))
        elif type(value).__name__ in _NUMBA_TYPES and value.__module__ != name:
            parts.append(_digest(value.__module__))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]
