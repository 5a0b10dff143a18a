"""How a worker keeps memory: between the arrays of one job, but not while it is idle.

By default glibc hands each large array back to the system, which then has to fault the next one in.
On other systems these functions do nothing.
"""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # These are mallopt's parameters.
_SETTINGS = {_TRIM_THRESHOLD: 2**28, _TOP_PAD: 2**24, _MMAP_THRESHOLD: 2**25}


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed() -> None:
    if library := _glibc():
        for parameter, size in _SETTINGS.items():
            library.mallopt(parameter, size)


def return_freed() -> None:
    if library := _glibc():
        library.malloc_trim(0)
