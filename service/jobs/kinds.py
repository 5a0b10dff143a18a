"""The kinds of stored job. A kind is one row: the task that an order becomes, and where its
outcome goes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from service.jobs.runner import Task
from service.problems import refuse
from service.request.canonical import Order
from service.store.store import Store
from service.work import tasks
from service.work.traps import Trap


@dataclass(frozen=True)
class JobKind:
    """`task` gathers from the store what the worker needs. `record` stores the task's value and
    closes the job, both or neither, and returns the ID of the result.
    """

    task: Callable[[Store, Order], Task]
    record: Callable[[Store, Order, Any], str]


def _trap_of(store: Store, order: Order) -> Trap:
    if trap := store.traps.find(order.trap_id or ""):
        return trap
    raise refuse(409, f"The trap {order.trap_id} was deleted. Upload it again.")


def _keep_document(store: Store, order: Order, result: tasks.Result) -> str:
    store.results.put(order.id, result)
    return result.id


JOB_KINDS = {
    "protocol": JobKind(lambda _, order: Task(tasks.design_protocol, (order,)), _keep_document),
    "waveform": JobKind(
        lambda store, order: Task(tasks.design_waveform, (order, _trap_of(store, order))),
        _keep_document,
    ),
}
