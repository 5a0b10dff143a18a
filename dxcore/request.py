"""What a user asks of a protocol. A setting left as None is the search's to choose."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from scipy.optimize import brentq

from dxcore.constraints import (
    DEFAULT_BETA_MAX_N_PER_M3,
    DEFAULT_INNER_DISTANCE_DC,
    DEFAULT_ION,
    DEFAULT_OUTER_DISTANCE_DC,
    Constraints,
    com_square,
    coupling,
    critical_distance_um,
    inner_distance_for,
)
from dxcore.costs import COSTS, DEFAULT_ETA
from dxcore.errors import DesignError, OutOfRangeError, require_between
from dxcore.ions import Ion, ion
from dxcore.units import N_PER_M3

METHODS = (*COSTS, "fastest", "tolerant")
MAX_DURATION_US = 2000.0


@dataclass(frozen=True)
class Tolerance:
    """The errors that a `tolerant` protocol must tolerate.

    The axial stray field and the relative error of the filters' cutoff lie anywhere within plus or
    minus their value. Each channel's relative gain error is normal, with `gain_error` as its rms.
    `others` has the bound or the rms of any other error, by its name in `electrodes.ERROR_KINDS`.
    """

    stray_field_v_per_m: float = 2.0
    gain_error: float = 0.0
    cutoff_error: float = 0.0
    others: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        require_between("tolerate.stray_field_v_per_m", self.stray_field_v_per_m, 0, 50)
        require_between("tolerate.gain_error", self.gain_error, 0, 0.02)
        require_between("tolerate.cutoff_error", self.cutoff_error, 0, 0.3)

    @property
    def of_hardware(self) -> dict[str, float]:
        """The errors that are not zero, but for the stray field."""
        sizes = {"gain_error": self.gain_error, "cutoff_error": self.cutoff_error, **self.others}
        return {name: size for name, size in sizes.items() if size}

    def __str__(self) -> str:
        sizes = {"stray_field_v_per_m": self.stray_field_v_per_m, **self.of_hardware}
        return ", ".join(f"{name} = {size:g}" for name, size in sizes.items() if size) or "0"


@dataclass(frozen=True)
class Goal:
    """The part of a request that every stage of a design works toward."""

    initial_quanta: float
    target_quanta: float
    duration_us: float | None = None
    coolant_quanta: float = 0.0


@dataclass(frozen=True)
class CoolingRequest:
    """Cool `hot_ion` from `initial_quanta` to below `target_quanta`. What is None is chosen.

    Args:
        hot_ion: An isotope, a molecule or a mass in u, as `ion` takes them.
        coolant_ion: Likewise. Default: the hot ion's species, with one charge.
        method: One of `METHODS`.
        beta_max_n_per_m3: The largest quartic term, which sets the critical distance d_c.
        outer_distance_dc: Between the ions at the start and the end, in d_c. Default: 5.
        outer_distance_um: The same in um. Give one of the two at most.
        inner_distance_dc: Their closest distance, at least 1 d_c. Default: 1.05.
        inner_distance_um: The same in um. Give one of the two at most.
        duration_us: Default: the cooling time, which the search finds.
        initial_quanta: The hot ion's axial energy at the start.
        target_quanta: What it may have at the end, radial motion and heat included.
        eta: For the paper's robust costs: the ions' shift over the inner distance.
        tolerate: The errors that the method "tolerant" must tolerate.
        beta_share: The fraction of beta_max to use. Distances stay in units of the same d_c.
        coolant_quanta: The coolant's mean thermal energy.
        axial_frequency_mhz: Each ion's at the start and the end, in place of beta_max.
        hot_side: "left", for negative x, or "right".
        hot_charge: In elementary charges. Default: what the name says, else 1.
        coolant_charge: Likewise.
    """

    hot_ion: Ion | str | float = DEFAULT_ION
    coolant_ion: Ion | str | float | None = None
    method: str = "exact"
    beta_max_n_per_m3: float | None = None
    outer_distance_dc: float | None = None
    outer_distance_um: float | None = None
    inner_distance_dc: float | None = None
    inner_distance_um: float | None = None
    duration_us: float | None = None
    initial_quanta: float = 10.0
    target_quanta: float = 0.1
    eta: float = DEFAULT_ETA
    tolerate: Tolerance | None = None
    beta_share: float | None = None
    coolant_quanta: float = 0.0
    axial_frequency_mhz: float | None = None
    hot_side: str = "left"
    hot_charge: int | None = None
    coolant_charge: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise DesignError("method", f"{self.method!r} is none of {', '.join(METHODS)}.")
        for end in ("outer", "inner"):
            if None not in (getattr(self, f"{end}_distance_{unit}") for unit in ("dc", "um")):
                raise DesignError(
                    f"{end}_distance_um", f"give {end}_distance_um or {end}_distance_dc, not both."
                )
        if self.hot_side not in ("left", "right"):
            raise DesignError("hot_side", f"{self.hot_side!r} is neither 'left' nor 'right'.")
        if self.axial_frequency_mhz is not None:
            require_between("axial_frequency_mhz", self.axial_frequency_mhz, 0.005, 50)
            if self.beta_max_n_per_m3 is not None:
                raise DesignError("axial_frequency_mhz", "give it or beta_max_n_per_m3, not both.")
        require_between("initial_quanta", self.initial_quanta, 1e-3, 1e4)
        require_between("target_quanta", self.target_quanta, 1e-6, 1e4)
        if self.target_quanta >= self.initial_quanta:
            raise DesignError(
                "target_quanta",
                f"{self.target_quanta:g} is not below initial_quanta = {self.initial_quanta:g}, "
                "so there is nothing to cool. Lower the target.",
            )
        require_between("coolant_quanta", self.coolant_quanta, 0, 1e4)
        if self.coolant_quanta >= self.target_quanta:
            raise DesignError(
                "coolant_quanta",
                f"a swap hands the coolant's {self.coolant_quanta:g} quanta to the hot ion, and "
                f"the target is {self.target_quanta:g}. Cool it further, or raise the target.",
            )
        require_between("eta", self.eta, 1e-4, 0.1)
        if self.duration_us is not None:
            require_between("duration_us", self.duration_us, 0.01, MAX_DURATION_US)
        if self.tolerate is not None and self.method != "tolerant":
            raise DesignError(
                "tolerate",
                f"the method {self.method!r} would ignore it. Set the method to 'tolerant'.",
            )
        self.ions  # noqa: B018 - refuses an unknown species now

    @property
    def ions(self) -> tuple[Ion, Ion]:
        hot = _charged(self.hot_ion, self.hot_charge, "hot")
        coolant = ion(hot, "coolant_ion", 1) if self.coolant_ion is None else self.coolant_ion
        return hot, _charged(coolant, self.coolant_charge, "coolant")

    @property
    def tolerance(self) -> Tolerance | None:
        return (self.tolerate or Tolerance()) if self.method == "tolerant" else None

    @property
    def goal(self) -> Goal:
        return Goal(self.initial_quanta, self.target_quanta, self.duration_us, self.coolant_quanta)

    @property
    def beta_is_free(self) -> bool:
        return self.beta_max_n_per_m3 is None and self.axial_frequency_mhz is None

    @property
    def share_is_free(self) -> bool:
        return self.beta_share is None and self.axial_frequency_mhz is None

    @property
    def inner_is_free(self) -> bool:
        return self.inner_distance_dc is None and not self._is_in_um("inner")

    @property
    def outer_is_free(self) -> bool:
        return self.outer_distance_dc is None and not self._is_in_um("outer")

    def constraints(
        self,
        beta_max_n_per_m3: float = DEFAULT_BETA_MAX_N_PER_M3,
        inner_distance_dc: float = DEFAULT_INNER_DISTANCE_DC,
    ) -> Constraints:
        """The constraints, with the arguments standing in for whatever the request leaves open."""
        beta = beta_max_n_per_m3 if self.beta_max_n_per_m3 is None else self.beta_max_n_per_m3
        share = 1.0 if self.beta_share is None else self.beta_share
        default = inner_distance_for(share, inner_distance_dc)
        try:
            if not (frequency := self.axial_frequency_mhz):
                return Constraints(
                    *self.ions, beta, *self._distances(beta, default), share, self.hot_side
                )
            beta = self._beta_for(frequency, share, default)
            held = None if self.inner_distance_um or self.outer_distance_um else frequency
            distances = self._distances(beta, default)
            return Constraints(*self.ions, beta, *distances, share, self.hot_side, held)
        except DesignError as error:
            field = error.field.replace("_dc", "_um")
            if error.field == "beta_max_n_per_m3" and self.axial_frequency_mhz:
                raise DesignError(
                    "axial_frequency_mhz", f"its beta_max of {error.message}"
                ) from None
            if field == error.field or getattr(self, field) is None:
                raise
            if isinstance(error, OutOfRangeError):
                raise error.in_unit_of(field, self._critical_um(beta)) from None
            raise DesignError(field, error.message) from None

    def _is_in_um(self, end: str) -> bool:
        """At a given frequency, one distance in um leaves no room to move the other."""
        ends = ("inner", "outer") if self.axial_frequency_mhz else (end,)
        return any(getattr(self, f"{each}_distance_um") is not None for each in ends)

    def _critical_um(self, beta: float) -> float:
        return critical_distance_um(beta, [each.charge for each in self.ions])

    def _distances(self, beta: float, default_inner: float) -> tuple[float, float]:
        """The outer and the inner one, in critical distances."""
        d_c = self._critical_um(beta)

        def distance(in_dc: float | None, in_um: float | None, default: float) -> float:
            return in_um / d_c if in_um is not None else default if in_dc is None else in_dc

        return (
            distance(self.outer_distance_dc, self.outer_distance_um, DEFAULT_OUTER_DISTANCE_DC),
            distance(self.inner_distance_dc, self.inner_distance_um, default_inner),
        )

    def _beta_for(self, frequency_mhz: float, share: float, default_inner: float) -> float:
        ions = self.ions

        def excess(log_beta: float) -> float:
            beta = math.exp(log_beta)
            outer, inner = (
                self._critical_um(beta) * each for each in self._distances(beta, default_inner)
            )
            square = com_square(*ions, share * beta * N_PER_M3, inner)
            return square + coupling(*ions) / outer**3 / 2 - (2 * math.pi * frequency_mhz) ** 2

        low, high = math.log(1.001e-9), math.log(0.999e3)
        if not excess(low) < 0 < excess(high):
            raise DesignError(
                "axial_frequency_mhz",
                f"no quartic well has {frequency_mhz:g} MHz at these distances. Leave them out.",
            )
        return math.exp(brentq(excess, low, high))


def _charged(species: Ion | str | float, charge: int | None, role: str) -> Ion:
    named, field = ion(species, f"{role}_ion"), f"{role}_charge"
    if charge is not None and named.charge not in (1, charge):
        raise DesignError(field, f"it is {charge}, but {named} has {named.charge}. Leave it out.")
    return ion(species, field, charge)
