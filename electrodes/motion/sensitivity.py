"""How the final amplitudes of one recorded trial change with the codes and with the conditions.

One backward pass of the adjoint motion gives the effect of a force at any instant. Everything else
follows from that: a line's voltage, a code, or a coefficient of the trap's potentials.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from dxcore.caching import cached_property
from dxcore.units import V_PER_M, Floats, Integers
from dxcore.work import spend
from electrodes.conditions import Conditions
from electrodes.hardware import filtering
from electrodes.hardware.chain import Chain, SlowTails
from electrodes.motion import kernels
from electrodes.motion.playback import PHASES, Codes, Player, Recording
from electrodes.trap.basis import nearest_points
from electrodes.trap.taylor import LINEAR, TERMS, by_coefficient

_NS = 300  # A step of one functional counts as this much work, for each node and once more.
_BLOCK_VALUES = 2**17  # A block of one megabyte stays in the processor's cache.
_LONGEST_STAY = 256  # The potential's sensitivities at so many instants stay in the cache.


class Sensitivity:
    """Of the `modes`, each (ion, mode). Rows run over [mode, real or imaginary, phase].

    Ions that start at rest take the same path at every phase. The kernels' four phases then carry
    four different functionals, which takes a quarter of the work.
    """

    def __init__(
        self, player: Player, codes: Codes, recording: Recording, modes: Sequence[tuple[int, int]]
    ) -> None:
        self.rig, self.codes, self.recording = player.rig, codes, recording
        self.conditions, rest = recording.trial.conditions, recording.rest
        # What each functional makes of the final position and velocity, over the inertia.
        ends = np.zeros((2, len(modes), 2, 2, 3))
        for number, (ion, mode) in enumerate(modes):
            gauge = rest.gauge[0, ion, :, mode] / rest.inertia[0, ion]
            ends[0, number, 0, ion] = gauge
            ends[1, number, 1, ion] = gauge / rest.omega[0, ion, mode]
        functionals = np.arange(2 * len(modes))
        computed = functionals.repeat(PHASES)
        self._wanted: slice | Integers = slice(None)
        if not (recording.trial.hot or recording.trial.coolant):
            padded = math.ceil(len(functionals) / PHASES) * PHASES
            computed, self._wanted = np.resize(functionals, padded), computed
        by_phase = ends.reshape(2, -1, 6)[:, computed.reshape(-1, PHASES)]
        self._ends = np.ascontiguousarray(by_phase.swapaxes(2, 3))
        self._charges = np.repeat(self.rig.charges, 3)[:, None]
        self._rows, self._functionals = len(computed), len(functionals)
        self._block_steps = max(1, _BLOCK_VALUES // (recording.lines[0].size * self._rows))

    def by_code(self) -> Floats:
        """[sample, channel, row], for changes that leave the first and the last sample alone."""
        blocks = (by_line for by_line, *_ in self._backward(self._block_steps))
        return self.conditions.chain.transposed(blocks, self.recording.timing)[..., self._wanted]

    def by_impulse(self) -> Floats:
        """[step, channel, row]: per volt microsecond on a line, after its filter."""
        blocks = [by_line.sum(axis=1) for by_line, *_ in self._backward(self._block_steps)]
        return np.concatenate(blocks[::-1])[..., self._wanted] / self.recording.timing.step_us

    def change(self, other: Conditions) -> Floats:
        """What slightly different conditions do, as [column, row].

        Each channel has its share in its own column. The last column has all that is static.
        """
        own, shares = self.conditions, np.zeros((self.codes.shape[1] + 1, self._rows))
        if other.chain is not own.chain:
            shares[:-1] += self._change_of_chain(other.chain)
        if other.table is not own.table:
            columns = self._of_patterns(slice(None), (other.table - own.table)[:, :, None])[:, 0]
            shares += columns[:-1]
            shares[-1] += columns[-1]
        if other.field_v_per_m is not own.field_v_per_m:
            push = V_PER_M * (other.field_v_per_m - own.field_v_per_m)
            shares[-1] -= push @ self._by_table[1][:, -2, LINEAR].sum(axis=0)
        shares[-1] += ((other.rf_scale / own.rf_scale) ** 2 - 1) * self._by_rf_strength
        return shares[:, self._wanted]

    def of_patterns(self, columns: slice, patterns: Floats) -> Floats:
        """[column, part, row], for `patterns` [point, column or 1, part, term] in the table."""
        return self._of_patterns(columns, patterns)[..., self._wanted]

    def _of_patterns(self, columns: slice, patterns: Floats) -> Floats:
        visited, by_table = self._by_table
        return np.asarray((patterns[visited] @ by_table[:, columns]).sum(axis=0))

    def _change_of_chain(self, other: Chain) -> Floats:
        """[channel, row], from the earliest signal after which both chains do the same."""
        own, timing = self.conditions.chain, self.recording.timing
        volts, held, shares = self._volts, self._held, np.zeros(self._by_final_well.shape)
        if other.tails is not own.tails:  # A tail acts the same before the filter as after it.
            more, before = SlowTails(other.tails.sizes - own.tails.sizes), held[:, None]
            shares += filtering.effect(
                more.forward(before, timing)[:, 0] - held, self._by_signal[1]
            )
            shares += (
                more.outstanding_v(self.recording.lines, timing)[:, None] * self._by_final_well
            )
        changed = volts if other.converter is own.converter else other.converter.forward(self.codes)
        is_held_alike = changed is volts and other.hold is own.hold
        if other.filters is not own.filters:
            inputs = held if is_held_alike else other.hold.forward(self.codes, changed, timing)
            lines = own.tails.forward(other.filters.forward(inputs, timing), timing)
            signal, change = 2, lines - self.recording.lines
        elif other.hold is not own.hold:
            signal, change = 1, other.hold.forward(self.codes, changed, timing) - held
        elif changed is not volts:
            signal, change = 0, changed - volts
        else:
            return shares
        # What the first sample changes has always been there, and passes any filter unchanged.
        settled = (changed - volts)[0]
        change = change.reshape(-1, len(settled))
        change -= settled
        shares += filtering.effect(change, self._by_signal[signal])
        return np.asarray(shares + settled[:, None] * self._by_settled_line)

    @cached_property
    def _volts(self) -> Floats:
        return self.conditions.chain.converter.forward(self.codes)

    @cached_property
    def _held(self) -> Floats:
        return self.conditions.chain.hold.forward(self.codes, self._volts, self.recording.timing)

    @cached_property
    def _by_signal(self) -> list[Floats]:
        """Sensitivities [instant, channel, row] to the chain's volts, held values and lines."""
        chain, timing, by_line = self.conditions.chain, self.recording.timing, self._whole[0]
        by_held = next(chain.filters.transposed([by_line], timing))
        each = (chain.hold.transposed([by_held], timing), by_held, by_line)
        return [np.ascontiguousarray(by.reshape(-1, *by.shape[-2:])) for by in each]

    def _backward(self, steps: int) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """For each block: the sensitivity to its lines, its responses, and the adjoint's state."""
        recording, (rate, p) = self.recording, self._ends.copy()
        steps_and_nodes = recording.timing.steps * (1 + recording.lines.shape[1])
        spend(_NS * steps_and_nodes * (self._functionals + 1))
        for end in range(recording.timing.steps, 0, -steps):
            first = max(0, end - steps)
            responses = np.zeros(((end - first) * len(p), 6, PHASES))
            by_line = kernels.respond(
                self.conditions.table,
                self.rig.grid,
                recording.lines[first:end],
                self.rig.charges,
                self.rig.pseudo(self.conditions),
                recording.rest.inertia.ravel(),
                recording.timing.step_us,
                recording.path[3 * first : 3 * end],
                p,
                rate,
                responses,
            )
            yield by_line, responses.reshape(-1, *p.shape), p, rate

    @cached_property
    def _whole(self) -> tuple[Floats, Floats, Floats]:
        """Sensitivities to the lines, the responses, and that to a lasting force.

        A force that has always been there also moves the wells that the ions start in and are
        judged in. That is the last of the three, as [functional, 6, phase].
        """
        by_line, responses, _, rate = next(self._backward(self.recording.timing.steps))
        rest = self.recording.rest
        by_shift = rest.inertia.reshape(6, 1) * (rate - self._ends[0])
        lasting = np.linalg.solve(rest.stiffness[0], by_shift)
        return by_line, responses, lasting

    @cached_property
    def _by_table(self) -> tuple[slice, Floats]:
        """The table's points that the ions visit, and [point, column, term, row] for those.

        They are summed over the middle of each step, and the rest under the first sample.
        """
        _, responses, lasting = self._whole
        recording, lines = self.recording, self.recording.lines
        points, places, forces = self._by_ion(
            np.concatenate([recording.path[1::3], self._resting]),
            -np.concatenate([recording.timing.step_us * responses, lasting[None]]),
        )
        volts = np.ones((len(lines) + 1, lines.shape[2] + 2))
        volts[:-1, :-2], volts[-1, :-2] = lines[:, lines.shape[1] // 2], lines[0, 0]
        first, last = points.min(), points.max()
        sums = np.zeros((last + 1 - first, volts.shape[1], TERMS * self._rows))
        for ion, own in enumerate(points - first):
            volts[:, -1] = self.rig.pseudo(self.conditions)[ion]
            # While an ion stays near one point, one product sums those instants.
            cuts = np.union1d(np.flatnonzero(np.diff(own)) + 1, range(0, len(own), _LONGEST_STAY))
            for stay in itertools.starmap(slice, itertools.pairwise([*cuts.tolist(), len(own)])):
                by_potential = by_coefficient(places[ion, stay], forces[ion, stay])
                sums[own[stay.start]] += volts[stay].T @ by_potential.reshape(-1, sums.shape[2])
        return slice(first, last + 1), sums.reshape(*sums.shape[:2], TERMS, self._rows)

    @property
    def _resting(self) -> Floats:
        """[1, 6, phase]: where the ions rest under the first sample."""
        return np.repeat(self.recording.rest.position.reshape(1, 6, 1), PHASES, axis=2)

    def _by_ion(self, places: Floats, by_force: Floats) -> tuple[Integers, Floats, Floats]:
        """From `places` [instant, 6, phase] and sensitivities [instant, functional, 6, phase] to a
        force there: each ion's table points [ion, instant], and the arguments of `by_coefficient`.
        """
        x_um = self.rig.basis.x_um
        offsets = np.stack(np.split(places, 2, axis=1))
        points = nearest_points(x_um, offsets[:, :, 0].mean(axis=2))
        offsets[:, :, 0] -= x_um[points][..., None]
        return points, offsets, np.stack(np.split(self._charges * by_force, 2, axis=2))

    def _by_line_at_rest(self, by_force: Floats) -> Floats:
        """[channel, row], from sensitivities [functional, 6, phase] to a force on resting ions."""
        points, places, forces = self._by_ion(self._resting, by_force[None])
        by_potential = by_coefficient(places[:, 0], forces[:, 0])
        table = self.conditions.table[points[:, 0], :-2]
        return np.asarray(np.einsum("ict,itr->cr", table, by_potential))

    @cached_property
    def _by_settled_line(self) -> Floats:
        return np.asarray(self._by_line_at_rest(-self._whole[2]) + self._by_signal[2].sum(axis=0))

    @cached_property
    def _by_final_well(self) -> Floats:
        """[channel, row]: per volt by which the well that the ions are judged in is moved."""
        rest = self.recording.rest
        by_shift = rest.inertia.reshape(6, 1) * self._ends[0]
        return self._by_line_at_rest(np.linalg.solve(rest.stiffness[0], by_shift))

    @cached_property
    def _by_rf_strength(self) -> Floats:
        points, by_table = self._by_table
        return np.einsum("pt,ptr->r", self.conditions.table[points, -1], by_table[:, -1])
