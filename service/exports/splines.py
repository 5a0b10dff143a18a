"""JSON with the arguments of a Shuttler's or a PDQ's driver and their times, as plain integers."""

import json
from typing import Any

import numpy as np

from electrodes import Dac, shuttler_schedule
from service.exports.common import (
    ExportOptions,
    Playable,
    crates_to_check,
    dac_in_crate,
    is_confirmed,
    meets_target,
    provenance,
)
from service.problems import bad_field
from service.schemas.document import Splines

_WORDS = (1, 2, 3, 3)  # A PDQ's four integers take so many words of 16 bits.
_LONGEST_LINE = 65535  # The last line may end sooner than the waveform, since a PDQ then rests.


def write_shuttler(document: Playable, options: ExportOptions) -> bytes:
    dac, (splines, channels, coefficients) = dac_in_crate(document, options), _by_output(document)
    schedule = shuttler_schedule(dac, splines.start_cycles, len(channels))
    # Its a0 has two bits more than a code, and lies in the middle of that code.
    held = {each.channel: 4 * each.code + 2 for each in document.samples.held}
    content = {
        "machine_unit_ns": 1,
        "channels": channels,
        "trigger_mask": sum(1 << each for each in channels),
        "coefficients": coefficients.tolist(),
        "call_times_mu": [[], *(dac.period_ns * schedule.calls).tolist()],
        "trigger_times_mu": [dac.period_ns * each for each in splines.start_cycles],
        "end_mu": dac.period_ns * splines.cycles,
        "held_channels": list(held),
        "held_levels": list(held.values()),
        "underflows": schedule.underflows,
    }
    return _written(document, content, _underflow(dac, splines, len(channels)))


def write_pdq(document: Playable, options: ExportOptions) -> bytes:
    splines, channels, coefficients = _by_output(document)
    durations = np.diff(splines.start_cycles, append=splines.cycles).clip(max=_LONGEST_LINE)
    words = [
        coefficients[..., n] >> 16 * k & 0xFFFF
        for n, size in enumerate(_WORDS)
        for k in range(size)
    ]
    *cubics, constant = np.stack(words, axis=-1)
    held = {each.channel: each.code for each in document.samples.held}
    content = {
        "cycle_ns": document.samples.period_ns,
        "channels": channels,
        "durations": durations.tolist(),
        "shift": 0,
        "coefficients": coefficients.tolist(),
        "last_line": {"typ": 3, "duration": 1, "trigger": True, "jump": True},
        "words": [*(each.tolist() for each in cubics), constant[:, :1].tolist()],
        "held_channels": list(held),
        "held_levels": list(held.values()),
    }
    return _written(document, content, [])


def _by_output(document: Playable) -> tuple[Splines, list[int], np.ndarray]:
    """The driven outputs in rising order, and their coefficients [segment, output, 4]."""
    if (splines := document.samples.splines) is None:
        raise bad_field("part", "the approach and the return are played apart. Name one of them.")
    channels, columns = np.unique(document.samples.channels, return_index=True)
    return splines, channels.tolist(), np.array(splines.coefficients, np.int64)[:, columns]


def _written(document: Playable, content: dict[str, Any], warnings: list[str]) -> bytes:
    head = {"id": document.id, "meets_target": meets_target(document), "dry_run": document.dry_run}
    head["confirmed"] = is_confirmed(document)
    tail = {"warnings": [*warnings, *document.warnings], "provenance": provenance(document)}
    return json.dumps(head | content | tail, separators=(",", ":")).encode()


def _underflow(dac: Dac, splines: Splines, channels: int) -> list[str]:
    """A warning if this crate underflows, nearly does, or would if it ran ARTIQ 8."""
    return [
        f"{opening}, and the last cubics then run on through the whole range. Request a waveform "
        "for that crate, with its dac.event_spreading and dac.dma_event_ns."
        for opening, crate in crates_to_check(dac).items()
        if shuttler_schedule(crate, splines.start_cycles, channels).underflows
    ][:1]
