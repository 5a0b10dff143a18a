"""From a request's `wiring`, `dac` and `filter` to the hardware that they describe."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import electrodes
from dxcore import DesignError
from electrodes import Basis, Channel, Dac, Hardware, LineFilter, StepFit, format_map, parse_map
from service.schemas.document import HeldOutput
from service.schemas.request import (
    ButterworthFilter,
    DacRequest,
    Filter,
    LadderFilter,
    Line,
    PoleZeroFilter,
    RcFilter,
    SeriesFilter,
    StepResponseFilter,
    WaveformRequest,
    Wiring,
)

_Group = tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    """A wiring in its one canonical spelling, with each channel's electrodes and output."""

    wiring: Wiring
    outputs: dict[_Group, int]
    held: dict[str, int]


def plan(wiring: Wiring, basis: Basis) -> Plan:
    def once(names: Iterable[str], field: str) -> list[str]:
        return basis.names(names, f"wiring.{field}")

    background = dict(
        zip(once(wiring.background_v, "background_v"), wiring.background_v.values(), strict=True)
    )
    named = None if wiring.electrodes is None else once(wiring.electrodes, "electrodes")
    once((name for group in wiring.joined for name in group), "joined")
    bundles = [once(group, "joined") for group in wiring.joined]
    defaults = [name for name in basis.driven if name not in background]
    bundles += _shared_wires(wiring, basis, defaults if named is None else named, bundles)
    joined = [name for bundle in bundles for name in bundle]
    wired = list(dict.fromkeys([*(basis.driven if named is None else named), *joined]))
    # A default electrode that is held keeps its output, so that no other one moves.
    driven = [name for name in wired if name not in background or name in [*(named or ()), *joined]]
    if both := [name for name in driven if name in background]:
        raise DesignError("wiring.background_v", f"{both[0]} is driven too. Leave it out of one.")
    partners = {name: bundle for bundle in bundles for name in bundle}
    wires = list(
        dict.fromkeys(tuple(n for n in wired if n in partners.get(name, [name])) for name in wired)
    )
    groups = [wire for wire in wires if wire[0] in driven]

    numbers, map_text = _numbers(wiring, basis, wires)
    outputs = {group: _output(group, numbers, wiring) for group in groups}
    if len(set(outputs.values())) < len(outputs):
        _refuse_shared(outputs, "wiring.map_file" if map_text else "wiring.channels")
    lines = {}
    for name, line in zip(once(wiring.lines, "lines"), wiring.lines.values(), strict=True):
        first = next((group[0] for group in groups if name in group), None)
        if first is None or first in lines:
            why = "is not driven" if first is None else f"shares its wire with {first}"
            raise DesignError("wiring.lines", f"{name} {why}. Leave it out.")
        lines[first] = line.model_copy(update={"filter": canonical_filter(line.filter)})
    canonical = Wiring(
        electrodes=[name for group in groups for name in group],
        joined=[list(group) for group in groups if len(group) > 1],
        background_v={name: background[name] for name in basis.electrodes if background.get(name)},
        channels=None if map_text else {**numbers, **{n: outputs[g] for g in groups for n in g}},
        map_file=map_text,
        idle_v=wiring.idle_v,
        slew_v_per_us=wiring.slew_v_per_us,
        lines={name: line for name, line in lines.items() if line != Line()},
    )
    return Plan(canonical, outputs, {n: number for n, number in numbers.items() if n not in driven})


def _shared_wires(
    wiring: Wiring, basis: Basis, driven: list[str], bundles: list[list[str]]
) -> list[list[str]]:
    """Driven electrodes that a map file puts on one wire with others, and the request does not."""
    wires = [row.electrodes(basis) for row in parse_map(wiring.map_file)] if wiring.map_file else []
    joined = {name for bundle in bundles for name in bundle}
    return [w for w in wires if len(w) > 1 and set(w) & set(driven) and not set(w) & joined]


def _numbers(
    wiring: Wiring, basis: Basis, groups: list[_Group]
) -> tuple[dict[str, int], str | None]:
    """Each electrode's output, and the map file in its plain form if there is one."""
    if wiring.map_file is None:
        if wiring.channels is None:
            return {name: number for number, group in enumerate(groups) for name in group}, None
        names = basis.names(wiring.channels, "wiring.channels")
        return dict(zip(names, wiring.channels.values(), strict=True)), None
    if wiring.channels is not None:
        raise DesignError("wiring.map_file", "give map_file or channels, not both.")
    rows = parse_map(wiring.map_file)
    pairs = [(name, row.output) for row in rows for name in row.electrodes(basis)]
    if len(dict(pairs)) < len(pairs):
        raise DesignError("wiring.map_file", "an electrode is on two outputs. List it once.")
    return dict(pairs), format_map(rows)


def _output(group: _Group, numbers: dict[str, int], wiring: Wiring) -> int:
    found = {numbers[name] for name in group if name in numbers}
    if len(found) != 1:
        fault = (
            f"is one wire on outputs {sorted(found)}" if found else "is driven but has no output"
        )
        raise DesignError(
            "wiring.map_file" if wiring.map_file else "wiring.channels",
            f"{'+'.join(group)} {fault}. Give it one output, or change wiring.electrodes or "
            "wiring.joined.",
        )
    return found.pop()


def _refuse_shared(outputs: dict[_Group, int], field: str) -> None:
    output = Counter(outputs.values()).most_common(1)[0][0]
    names = [name for group, own in outputs.items() if own == output for name in group]
    raise DesignError(
        field,
        f"channel {output} is used twice. Give each electrode its own, or if they share a wire, "
        f"add {json.dumps(names)} to wiring.joined.",
    )


def dac_of(request: DacRequest) -> Dac:
    spurs = [electrodes.Spur(**dict(each)) for each in request.spurs]
    return electrodes.dac(**request.model_dump(exclude={"spurs"}), spurs=spurs)


def device(request: DacRequest, wired: Plan) -> Dac:
    """The DAC, at the shortest period that its channels allow if the request names none."""
    found = dac_of(request)
    if request.period_ns is None:
        shortest = found.shortest_period_for(list(wired.outputs.values()))
        found = replace(found, period_ns=max(found.period_ns, shortest))
    return found


def held_outputs(dac: Dac, wired: Plan) -> list[HeldOutput]:
    """Undriven electrodes that are on the DAC too, with the codes nearest to their voltages."""
    found: list[HeldOutput] = []
    for name, channel in sorted(wired.held.items(), key=lambda pair: pair[1]):
        code = int(dac.codes(wired.wiring.background_v.get(name, 0.0), "wiring.background_v"))
        if found and found[-1].channel == channel and found[-1].code != code:
            raise DesignError(
                "wiring.background_v",
                f"{found[-1].electrode} and {name} share output {channel}. Give them one voltage.",
            )
        found.append(
            HeldOutput(electrode=name, channel=channel, code=code, volts=float(dac.volts(code)))
        )
    return found


def hardware(dac: Dac, wired: Plan, common: Filter | None, fit: bool = True) -> Hardware:
    """Without `fit`, measured step responses are left out: a quick check of all the rest."""
    wiring, channels = wired.wiring, []
    for group, number in wired.outputs.items():
        line = wiring.lines.get(group[0], Line())
        try:
            own = line_filter(line.filter or common, fit)
        except DesignError as error:
            where = f"wiring.lines.{group[0]}." if line.filter else ""
            raise DesignError(where + error.field, error.message) from None
        low, high = (-math.inf if line.min_v is None else line.min_v), line.max_v
        slew = line.slew_v_per_us or wiring.slew_v_per_us or math.inf
        channels.append(
            Channel(
                number,
                group,
                own,
                line.gain,
                line.offset_v,
                low,
                math.inf if high is None else high,
                slew,
            )
        )
    # Held outputs are written once, so only their numbers matter, not the time that they take.
    every = [*wired.outputs.values(), *set(wired.held.values())]
    replace(dac, period_ns=max(dac.period_ns, dac.shortest_period_for(every))).check_channels(every)
    dac.codes(wiring.idle_v, "wiring.idle_v")
    background = wiring.background_v | {
        held.electrode: held.volts for held in held_outputs(dac, wired)
    }
    return Hardware(dac, tuple(channels), background)


def warnings_about(wired: Plan, basis: Basis) -> list[str]:
    """Warn of what the waveform assumes and no export can ensure."""
    found, wiring = [], wired.wiring
    if unsupplied := [name for name in wiring.background_v if name not in wired.held]:
        found.append(
            f"{', '.join(unsupplied)}: no DAC output is named, so the exports do not set the "
            "background voltage. It must come from another supply."
        )
    rows = parse_map(wiring.map_file) if wiring.map_file and wiring.idle_v else []
    if unknown := [row.name for row in rows if not row.electrodes(basis)]:
        found.append(
            f"{', '.join(unknown)}: in the map but not in the trap's basis. They get idle_v, and "
            "its field was not simulated."
        )
    return found


def canonical_filter(spec: Filter | None) -> Filter | None:
    if isinstance(spec, RcFilter):
        return spec.model_copy(update={"cutoffs_khz": sorted(spec.cutoffs_khz)})
    return spec


def filters_of(request: WaveformRequest) -> dict[str, Filter | None]:
    """A request's filters by their fields."""
    lines = request.wiring.lines.items()
    return {"filter": request.filter} | {f"wiring.lines.{n}.filter": x.filter for n, x in lines}


def step_responses(filters: dict[str, Filter | None]) -> Iterator[tuple[str, StepResponseFilter]]:
    """The step responses among these filters and their stages, each with its field."""
    for field, spec in filters.items():
        if isinstance(spec, SeriesFilter):
            yield from step_responses(
                {f"{field}.filters.{n}": x for n, x in enumerate(spec.filters)}
            )
        elif isinstance(spec, StepResponseFilter):
            yield field, spec


def check_step_responses(filters: dict[str, Filter | None]) -> None:
    """Refuse a clipped trace. The fit does not, so that a stored waveform can still be played."""
    for field, spec in step_responses(filters):
        try:
            electrodes.check_not_clipped(spec.time_us, spec.response)
        except DesignError as error:
            raise DesignError(f"{field}.response", error.message) from None


def step_fit(spec: StepResponseFilter) -> StepFit:
    return _cached_fit(tuple(spec.time_us), tuple(spec.response))


_cached_fit = lru_cache(maxsize=128)(electrodes.fit_step_response)


def line_filter(spec: Filter | None, fit: bool = True) -> LineFilter:
    found = _line_filter(spec, fit)
    return found.in_vacuum() if spec and spec.in_vacuum else found


def _line_filter(spec: Filter | None, fit: bool) -> LineFilter:
    match spec:
        case RcFilter():
            return electrodes.rc(spec.cutoffs_khz)
        case ButterworthFilter():
            return electrodes.butterworth(spec.order, spec.cutoff_khz)
        case LadderFilter():
            ohms = [stage.resistance_ohm for stage in spec.stages]
            return electrodes.rc_ladder(ohms, [stage.capacitance_nf for stage in spec.stages])
        case PoleZeroFilter():
            poles, zeros = (
                [complex(*root) if isinstance(root, list) else root for root in roots]
                for roots in (spec.poles_khz, spec.zeros_khz)
            )
            return electrodes.poles_and_zeros(poles, zeros)
        case SeriesFilter():
            return electrodes.in_series(*(line_filter(each, fit) for each in spec.filters))
        case StepResponseFilter() if fit:
            return step_fit(spec).filter
    return LineFilter()
