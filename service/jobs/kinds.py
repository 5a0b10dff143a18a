"""The kinds of stored job. A kind is one row: the task that an order becomes, and where its
outcome goes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from service.jobs.job import Task
from service.problems import refuse
from service.request.canonical import Order
from service.schemas.request import WaveformRequest
from service.store.store import Store
from service.work import calibrations, tasks
from service.work.traps import Trap

_MEASURING_S = 900.0  # A lab seldom takes longer over a round's experiments.


@dataclass(frozen=True)
class JobKind:
    """`task` gathers from the store what the worker needs. `record` stores the task's value and
    closes the job, both or neither, and returns the ID of the result. `next_within_s` says from
    that value how soon a job is likely to follow, for which a worker then stays warm.
    """

    task: Callable[[Store, Order], Task]
    record: Callable[[Store, Order, Any], str]
    next_within_s: Callable[[Any], float] = lambda _: 0.0


def _trap_of(store: Store, order: Order) -> Trap:
    if trap := store.traps.find(order.trap_id or ""):
        return trap
    raise refuse(409, f"The trap {order.trap_id} was deleted. Upload it again.")


def _keep_document(store: Store, order: Order, result: tasks.FinishedDocument) -> str:
    store.results.put(order.id, result)
    return result.id


def _waveform_task(store: Store, order: Order) -> Task:
    trap = _trap_of(store, order)
    if id := WaveformRequest.model_validate_json(order.request).calibration:
        saved = store.calibrations.finished(id, "calibration")
        return Task(calibrations.design_for_the_lab, (order, trap, saved))
    return Task(tasks.design_waveform, (order, trap))


def _round_task(store: Store, order: Order) -> Task:
    # In this order, a round that another process stores in between makes the log out of date.
    lines, saved = store.calibrations.log(order.id), store.calibrations.saved(order.id)
    earlier = None
    if saved.state is None and (id := saved.settings.start_from):
        earlier = store.calibrations.finished(id, "start_from"), store.calibrations.log(id)
    return Task(calibrations.advance, (saved, _trap_of(store, order), lines, earlier))


def _keep_round(store: Store, order: Order, step: calibrations.Advance) -> str:
    store.calibrations.advance(order.id, step)
    return order.id


def _next_round_within_s(step: calibrations.Advance) -> float:
    return _MEASURING_S if step.status == "measuring" else 0.0


JOB_KINDS = {
    "protocol": JobKind(lambda _, order: Task(tasks.design_protocol, (order,)), _keep_document),
    "waveform": JobKind(_waveform_task, _keep_document),
    "calibration": JobKind(_round_task, _keep_round, _next_round_within_s),
}
