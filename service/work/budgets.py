"""From the physics' error budget to its place in a document."""

import math
from typing import Any

from electrodes import Limit, Waveform
from service.schemas import document as schema


def budget_of(waveform: Waveform) -> schema.Budget:
    budget, extremes = waveform.budget, waveform.extremes
    corners = budget.limits.get("channel_cutoff_errors")
    channels = [
        schema.ChannelBudget(
            electrodes=list(channel.electrodes),
            channel=channel.number,
            gain=_short(budget.channel_gain[index]),
            offset_v=_short(budget.channel_offset_v[index]),
            filter_cutoff=_short(corners.channels[index]) if corners and corners.channels else None,
        )
        for index, channel in enumerate(waveform.rig.hardware.channels)
    ]
    thermal = budget.thermal_hot_quanta
    return schema.Budget(
        stray_field_v_per_m=_each(budget.stray_field_v_per_m),
        transverse_field_y_v_per_m=_each(budget.field_y_v_per_m),
        transverse_field_z_v_per_m=_each(budget.field_z_v_per_m),
        common_gain=_each(budget.common_gain),
        filter_cutoff=_each(budget.filter_cutoff),
        rf_amplitude=_each(budget.rf_amplitude),
        channels=channels,
        worst_gain=min(channels, key=lambda channel: channel.gain),
        worst_offset=min(channels, key=lambda channel: channel.offset_v),
        errors=[_entry(limit) for limit in budget.limits.values()],
        wait_us=None if budget.wait_us is None else _short(budget.wait_us),
        max_initial_quanta=_short(budget.max_initial_quanta),
        thermal_hot_quanta=thermal if thermal < math.inf else None,
        lowest_radial_frequency_mhz=extremes.lowest_radial_frequency_mhz,
        peak_slew_v_per_us=extremes.peak_slew_v_per_us,
        headroom_v=extremes.headroom_v,
        closest_distance_um=extremes.closest_distance_um,
    )


def _entry(limit: Limit) -> schema.ErrorLimit:
    kind = limit.kind
    return schema.ErrorLimit(
        name=kind.name,
        description=kind.description,
        unit=kind.unit,
        forgiven=_short(limit.forgiven),
        typical=kind.typical,
        excess=_short(limit.excess) if limit.excess < math.inf else None,
        interval=_each(limit.interval),
        channels=_each(limit.channels),
    )


def _short(value: float) -> float:
    """The search for a limit is good to about 2%."""
    return float(f"{value:.3g}")


def _each(values: Any) -> Any:
    return values and [_short(value) for value in values]
