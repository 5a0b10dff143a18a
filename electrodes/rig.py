"""Everything that acts on the ions: the trap, its rf drive, the hardware and any known field."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore.errors import DesignError, require_between
from dxcore.ions import Ion
from dxcore.request import CoolingRequest
from dxcore.units import V_PER_M, VOLT, Flags, Floats
from electrodes.conditions import Conditions
from electrodes.hardware.chain import Chain
from electrodes.hardware.channels import Hardware
from electrodes.trap import distortions
from electrodes.trap.basis import Basis, FitErrors, derivatives
from electrodes.trap.frames import seen_from
from electrodes.trap.mathieu import UNSTABLE_Q, is_stable, secular_over_pseudo
from electrodes.trap.taylor import LINEAR, TERMS

DEFAULT_RF_FREQUENCY_MHZ = 45.0
REFERENCE_MASS_U = 40
HIGH_Q = 0.4  # Above this, the pseudopotential's radial frequency is over 3% low.


@dataclass(frozen=True)
class Rf:
    """The rf drive; the amplitude is zero to peak."""

    amplitude_v: float = 100.0
    frequency_mhz: float = DEFAULT_RF_FREQUENCY_MHZ

    def __post_init__(self) -> None:
        require_between("rf.amplitude_v", self.amplitude_v, 0.1, 1e4)
        require_between("rf.frequency_mhz", self.frequency_mhz, 0.1, 1e3)

    @classmethod
    def default_for(cls, hot_ion: Ion) -> "Rf":
        """100 V at 40 u, scaled with the root of the mass number per charge: the same
        pseudopotential in volts.
        """
        per_charge = round(hot_ion.mass_u) / hot_ion.charge
        return cls(round(100 * math.sqrt(per_charge / REFERENCE_MASS_U), 2))

    @property
    def omega(self) -> float:
        return 2 * math.pi * self.frequency_mhz

    def pseudo_strength(self, mass_u: float) -> float:
        """The pseudopotential, in volts, per unit of |grad phi_rf|^2, for this mass per charge."""
        return VOLT * self.amplitude_v**2 / (4 * mass_u * self.omega**2)


@dataclass(frozen=True, eq=False)
class Rig:
    """A trap with two ions in it, and its electronics: the lab as it is described.

    Args:
        basis: From `hoa2` or `import_trap`.
        hardware: The DAC and its channels.
        rf: The drive.
        ions: The hot ion and the coolant, as in `CoolingRequest.ions`.
        stray_field_v_per_m: A known field along x, y and z.
        heating_quanta_per_s: Each ion's axial heating rate.
        known: Turns the described conditions into those that a calibration has measured.
    """

    basis: Basis
    hardware: Hardware
    rf: Rf
    ions: tuple[Ion, Ion]
    stray_field_v_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    heating_quanta_per_s: float = 0.0
    known: Callable[["Rig", Conditions], Conditions] | None = None

    def __post_init__(self) -> None:
        require_between("heating_quanta_per_s", self.heating_quanta_per_s, 0, 1e9)
        names = [name for channel in self.hardware.channels for name in channel.electrodes]
        used = Counter(self.basis.index(n, "wiring") for n in [*names, *self.hardware.background_v])
        for index, uses in used.items():
            if uses > 1:
                raise DesignError(
                    "wiring",
                    f"{self.basis.electrodes[index]} is named twice. An electrode is on one "
                    "channel or in the background.",
                )
        if self.basis.axial_only and any(self.stray_field_v_per_m[1:]):
            raise DesignError(
                "transverse_field_v_per_m",
                "this trap is known on its axis only, so no transverse field can be cancelled. "
                "Leave it out, or import a 3D basis.",
            )
        for q, species in sorted(zip(self.mathieu_q, self.ions, strict=True), key=lambda p: -p[0]):
            if q >= UNSTABLE_Q:
                raise DesignError(
                    "rf.amplitude_v",
                    f"{self.rf.amplitude_v:g} V at {self.rf.frequency_mhz:g} MHz gives {species} "
                    f"a Mathieu q of {q:.3g}, which is unstable from {UNSTABLE_Q}. Use less than "
                    f"{self.rf.amplitude_v * UNSTABLE_Q / q:.4g} V, and better less than "
                    f"{self.rf.amplitude_v * HIGH_Q / q:.4g} V for q = {HIGH_Q}, or a "
                    "higher rf frequency. With `rf` left out, a drive is chosen that holds both.",
                )

    def ready_for(self, request: CoolingRequest) -> "Rig":
        """As seen from the request's hot side. It must hold the request's ions."""
        if self.ions != request.ions:
            held, asked = (" and ".join(map(str, ions)) for ions in (self.ions, request.ions))
            raise DesignError("hot_ion", f"the rig holds {held}, but the request is for {asked}.")
        seen = seen_from(self.basis, self.basis.frame.origin_um, request.hot_side)
        return self if seen is self.basis else replace(self, basis=seen)

    @property
    def axes(self) -> Floats:
        """Times a vector, this turns it from the trap's axes to those of the basis, and back."""
        return np.array([self.basis.frame.direction, 1.0, 1.0])

    @property
    def masses(self) -> Floats:
        return np.array([species.mass_u for species in self.ions])

    @cached_property
    def charges(self) -> Floats:
        return np.array([species.charge for species in self.ions], float)

    @property
    def masses_per_charge(self) -> Floats:
        return self.masses / self.charges

    @cached_property
    def pseudo_strengths(self) -> Floats:
        if self.basis.axial_only:  # the rf only keeps the ions on the axis, whatever its setting
            return np.full(2, Rf().pseudo_strength(REFERENCE_MASS_U))
        return np.array([self.rf.pseudo_strength(mass) for mass in self.masses_per_charge])

    @cached_property
    def rf_curvature(self) -> float:
        """The stiffest second derivative of |grad phi_rf|^2 at the centre."""
        return float(np.linalg.eigvalsh(self.basis.rf_hessian)[-1])

    @cached_property
    def radial_omegas(self) -> Floats:
        """Each ion's radial frequency in the pseudopotential alone."""
        return np.sqrt(VOLT * self.pseudo_strengths * self.rf_curvature / self.masses_per_charge)

    @property
    def mathieu_q(self) -> Floats:
        """Zero for a trap known on its axis only, whose rf is not modelled."""
        return math.sqrt(8) * self.radial_omegas / self.rf.omega * (not self.basis.axial_only)

    @cached_property
    def _weights(self) -> Floats:
        """Each electrode's volts [column, electrode]: per volt on each channel, then the static."""
        basis, channels = self.basis, self.hardware.channels
        weights = np.zeros((len(channels) + 1, len(basis.electrodes)))
        for row, channel in enumerate(channels):
            weights[row, [basis.index(name) for name in channel.electrodes]] = 1
        for name, volts in self.hardware.background_v.items():
            weights[-1, basis.index(name)] = volts
        return weights

    @cached_property
    def table(self) -> Floats:
        """Energy per charge [point, column, term]: each channel, all that is static, the rf."""
        basis = self.basis
        table = VOLT * np.concatenate([self._weights @ basis.dc, basis.rf[:, None]], axis=1)
        field = V_PER_M * self.axes * self.stray_field_v_per_m
        table[:, -2, LINEAR] -= field
        table[:, -2, 0] -= field[0] * basis.x_um
        return np.ascontiguousarray(table)

    @cached_property
    def conditions(self) -> Conditions:
        """What acts on the ions, as far as anyone knows."""
        described = Conditions(self.table, Chain.of(self.hardware), np.zeros(3))
        return self.known(self, described) if self.known else described

    @cached_property
    def _table_as_known(self) -> Floats:
        """Per volt that the codes stand for, with all that is known folded in."""
        if not self.known:
            return self.table
        table, converter = self.conditions.table.copy(), self.conditions.chain.converter
        table[:, -2] += converter.offset_v @ table[:, :-2]
        table[:, :-2] *= converter.gain[:, None]
        table[:, -2, LINEAR] -= V_PER_M * self.conditions.field_v_per_m
        table[:, -2, 0] -= V_PER_M * self.conditions.field_v_per_m[0] * self.basis.x_um
        table[:, -1] *= self.conditions.rf_scale**2
        return table

    @cached_property
    def grid(self) -> Floats:
        """The table's first x, and its spacing."""
        return np.array([self.basis.x_um[0], self.basis.x_um[1] - self.basis.x_um[0]])

    @cached_property
    def shape_errors(self) -> Floats:
        """[point, channel, shape, term]: what errors of the electrodes' shapes add to the table."""
        return distortions.shape_errors(self.table[:, :-2], self.grid[1], self.basis.length_um)

    @cached_property
    def patch_potentials(self) -> Floats:
        """[point, part, term]: what charges on the surface add to the static column, per volt."""
        basis = self.basis
        found = distortions.patch_potentials(basis.x_um, basis.length_um, basis.way_um)
        return np.ascontiguousarray(VOLT * found.swapaxes(1, 2))

    @cached_property
    def null_errors(self) -> Floats:
        """[point, column but the rf's, yz, term]: what a shift of the rf null adds, per um.

        Positions are measured from the null, so all other potentials shift the opposite way.
        """
        slopes = [distortions.derivative(self.table[:, :-1], axis, self.grid[1]) for axis in "yz"]
        return np.stack(slopes, axis=2)

    @cached_property
    def fit_errors(self) -> FitErrors:
        """In potential energy, with a size for each channel and then for all that is static."""
        known = self.basis.fit_errors or FitErrors(
            np.zeros((len(self.basis.x_um), 1, TERMS)), np.zeros(len(self.basis.electrodes))
        )
        return FitErrors(known.shapes, VOLT * np.linalg.norm(self._weights * known.sizes, axis=1))

    def fit_rms(self, positions: Floats, order: tuple[int, int, int]) -> Floats:
        """How far off a derivative [position, channel] in `matrices` may be, because of the fit."""
        shapes = derivatives(self.basis.x_um, self.fit_errors.shapes, positions, (order,))
        return np.outer(np.linalg.norm(shapes[:, 0], axis=1), self.fit_errors.sizes[:-1])

    def within(self, reach_um: float) -> "Rig":
        """The same rig with a table that ends so far from the centre, and so is quick to change."""
        return replace(self, basis=self.basis.within(reach_um))

    def around(self, places_um: Floats, swap_um: float) -> "Rig":
        """Likewise, for ions that pass these places and swap within so far of the centre.

        An ion that strays twice that far beyond them counts as lost.
        """
        low, high = min(-swap_um, *places_um), max(swap_um, *places_um)
        reach, room = 2 * max(-low, high), 2 * swap_um
        basis = self.basis.between(max(-reach, low - room), min(reach, high + room))
        return replace(self, basis=basis)

    def per_channel(self, by_electrode: Mapping[str, float], field: str) -> Floats:
        """Values [channel], each given under any electrode on its wire; the others are zero."""
        channel_of = {
            self.basis.index(name): number
            for number, channel in enumerate(self.hardware.channels)
            for name in channel.electrodes
        }
        values, named = np.zeros(len(self.hardware.channels)), set()
        for name, value in by_electrode.items():
            number = channel_of.get(self.basis.index(name, field))
            if number is None or number in named:
                why = "is not driven" if number is None else "is on a channel named before"
                raise DesignError(field, f"{name} {why}. Leave it out.")
            values[number] = value
            named.add(number)
        return values

    def counts_noise(self, coolant_quanta: float) -> bool:
        """Whether the DAC's noise counts toward the target: once any source of heat is named."""
        named = self.hardware.dac.noise_nv_per_rthz is not None or self.hardware.dac.spurs
        return bool(named or self.heating_quanta_per_s or coolant_quanta)

    def pseudo(self, conditions: Conditions) -> Floats:
        """Each ion's pseudopotential per unit of |grad phi_rf|^2."""
        return self.pseudo_strengths * conditions.rf_scale**2

    def inertia(self, conditions: Conditions) -> Floats:
        """[ion, xyz]: the masses that give the pseudopotential its true secular frequencies.

        A steady force displaces an ion as far as the pseudopotential says, and so the rf's higher
        orders do not stiffen it. They make the ion lighter across the axis.
        """
        ratios = [
            [1.0, *map(secular_over_pseudo, q)] for q in (self._q * conditions.rf_scale).tolist()
        ]
        return np.asarray(self.masses[:, None] / np.square(ratios))

    @cached_property
    def secular_omegas(self) -> Floats:
        """Each ion's true radial frequency from the rf alone."""
        return self.radial_omegas * [secular_over_pseudo(q) for q in self.mathieu_q.tolist()]

    @cached_property
    def _q(self) -> Floats:
        """The Mathieu q [ion, yz]."""
        return np.outer(self.mathieu_q, np.sqrt(np.diag(self.basis.rf_hessian) / self.rf_curvature))

    def is_unstable(self, radial: Floats, rf_scale: Floats) -> Flags:
        """Whether an ion leaves the first region of stability, in each case.

        `radial` [case, ion, (least, most)] is its radial stiffness with the pseudopotential, which
        itself cannot show a parametric instability.
        """
        q = self.mathieu_q * rf_scale[:, None]
        a = 4 * radial / (self.masses[:, None] * self.rf.omega**2) - (q**2 / 2)[..., None]
        return np.asarray(
            ~is_stable(a[..., 0], a[..., 1], q).all(axis=1) & (not self.basis.axial_only)
        )

    def matrices(
        self, positions: Floats, orders: tuple[tuple[int, int, int], ...]
    ) -> tuple[Floats, Floats, Floats]:
        """Derivatives of the energy per charge at `positions` [time, ion] on the axis.

        They come per volt [time, ion, order, channel], then for all that is static and for the
        pseudopotential, both [time, ion, order].
        """
        every = derivatives(self.basis.x_um, self._table_as_known, positions, orders)
        return every[..., :-2], every[..., -2], every[..., -1] * self.pseudo_strengths[:, None]
