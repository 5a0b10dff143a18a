"""How the work of a design is shared between cores, and counted so that a search can end.

The count is of integration steps and the like, never of time. So a request gets the same answer on
a busy machine as on an idle one, and on any number of cores.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, lru_cache, wraps
from typing import ParamSpec, TypeVar

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")

_MOST_THREADS = 4  # Python's own share of the work leaves little to gain from more.


class OutOfWorkError(Exception):
    """The limit of work has been reached."""


@dataclass
class Allowance:
    """A limit of work, in nanoseconds of the machine that the costs were measured on."""

    limit: float
    spent: int = 0  # An integer does not depend on the order in which threads add to it.
    ceiling: float = math.inf  # No finite limit within this one reaches further.

    @property
    def left(self) -> float:
        return self.limit - self.spent


_allowance: ContextVar[Allowance | None] = ContextVar("allowance", default=None)
_shared = ContextVar("shared", default=False)
_counting = threading.Lock()


@contextmanager
def limited(limit: float = math.inf, firm: bool = False) -> Iterator[Allowance]:
    """Within, work beyond `limit` raises `OutOfWorkError`. It counts toward an outer limit too.

    It may exceed that, unless it is `firm`. Then no finite limit within it may either.
    """
    outer, own = _allowance.get(), Allowance(limit)
    if outer:
        own.ceiling = min(outer.ceiling - outer.spent, outer.left if firm else math.inf)
        own.limit = min(limit, own.ceiling) if firm or limit < math.inf else limit
    token = _allowance.set(own)
    try:
        yield own
    finally:
        _allowance.reset(token)
        if outer:
            outer.spent += own.spent


def spend(nanoseconds: float) -> None:
    """Count some work before it is done."""
    if allowance := _allowance.get():
        with _counting:
            allowance.spent += int(nanoseconds)
        if allowance.left < 0 and not _shared.get():
            raise OutOfWorkError


def remembered(most: int) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Keep so many results of a pure function, which its callers must not change.

    Its work counts each time, so that no search goes further for what was asked before it.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @lru_cache(most)
        def with_its_work(*args: P.args, **kwargs: P.kwargs) -> tuple[R, int]:
            outer = _allowance.get() or Allowance(math.inf)
            with limited(outer.left) as own:
                result = function(*args, **kwargs)
            outer.spent -= own.spent  # It is counted below.
            return result, own.spent

        @wraps(function)
        def counted(*args: P.args, **kwargs: P.kwargs) -> R:
            result, work = with_its_work(*args, **kwargs)  # type: ignore[arg-type]
            spend(work)
            return result

        return counted

    return decorate


def spread(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item, in order, on as many cores as are free."""
    if _shared.get():
        return [function(item) for item in items]
    results: dict[int, R] = {}
    errors: dict[int, Exception] = {}
    waiting = iter(range(len(items)))

    def work() -> None:
        _shared.set(True)
        for number in waiting:
            try:
                results[number] = function(items[number])
            except Exception as error:
                # The rest is still done, or the work would depend on the cores.
                errors[number] = error

    helpers = [
        _pool(os.getpid()).submit(copy_context().run, work)
        for _ in range(min(_threads(), len(items)) - 1)
    ]
    try:
        copy_context().run(work)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[min(errors)]
    spend(0)
    return [results[number] for number in range(len(items))]


@cache
def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(_MOST_THREADS, cores or 1)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child has its parent's pool, but not its threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "dxwave")
