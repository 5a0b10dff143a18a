"""Design a protocol on the ideal potential, without a description of a lab."""

from dataclasses import dataclass, replace

from dxcore import CoolingRequest, Protocol
from dxcore.progress import Progress, silent
from electrodes.design.methods import method_of
from electrodes.design.warnings import remarks_on
from electrodes.drive import drive_for
from electrodes.hardware.channels import Hardware
from electrodes.hardware.presets import dac
from electrodes.rig import Rig
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.reach import check_reach


@dataclass(frozen=True)
class IdealDesign:
    """`as_asked` says that no setting had to differ from its default to get here."""

    protocol: Protocol
    warnings: list[str]
    as_asked: bool


def design_ideal(request: CoolingRequest, progress: Progress = silent) -> IdealDesign:
    """Like `dxcore.design_protocol`, but tolerated gain errors act on the built-in trap."""
    defaults, warnings = request.constraints(), []
    method, constraints = method_of(request).ideal, defaults
    errors = request.tolerance.of_hardware if request.tolerance else {}
    if request.tolerance and errors.pop("gain_error", 0):
        warnings.append("Gain errors need electrodes to act on, so those of hoa2 were assumed.")
        played = method_of(replace(request, tolerate=replace(request.tolerance, others={})))
        hardware = Hardware.plain(dac(), hoa2().driven)
        rig = Rig(hoa2(), hardware, drive_for(hoa2(), request.ions), request.ions)
        check_reach(rig, defaults)
        constraints = played.variants(rig, defaults)[-1]
        method = played.on(rig, constraints)
    warnings += [
        f"The ideal potential has no filter and no DAC: {name} counts only in a waveform."
        for name in errors
    ]
    protocol = next(method.protocols(constraints, progress))
    warnings += [*remarks_on(protocol.constraints, defaults), *method.remarks(protocol)]
    return IdealDesign(protocol, warnings, method.is_as_asked(protocol, defaults))
