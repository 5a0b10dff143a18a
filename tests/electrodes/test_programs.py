"""Programs, and a kind of program that the product does not know going through every stage."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dxcore import CoolingRequest
from dxcore.progress import silent
from electrodes import Hardware, Ramps, dac, design_waveform, hoa2, rc
from electrodes.design.optimisation import describe
from electrodes.design.search import find_candidate
from electrodes.hardware.programs import ConstantProgram, Program, SampleProgram, join
from electrodes.voltages import sampling
from electrodes.voltages.ends import Ends


@dataclass(frozen=True, eq=False)
class Staircase(Program):
    """Each parameter lasts two cycles, and the last one what is left."""

    length: int

    @property
    def matrix(self):
        cycles = np.arange(self.length)
        return sparse.csr_array((np.ones(self.length), (cycles, cycles // 2)))


def staircase(codes):
    return Staircase(codes[::2], len(codes))


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 7)), min_size=2, max_size=4))
def test_a_joined_program_renders_transposes_and_fits(parts):
    random = np.random.default_rng(0)
    kinds = (
        lambda n: SampleProgram(random.normal(size=(n, 3))),
        lambda n: ConstantProgram(random.normal(size=(1, 3)), n),
        lambda n: Staircase(random.normal(size=((n + 1) // 2, 3)), n),
    )
    each = [kinds[kind](cycles) for kind, cycles in parts]
    program = join(each)
    codes, by_cycle = program.render(), random.normal(size=(program.cycles, 3))
    assert np.array_equal(codes, np.vstack([part.render() for part in each]))
    assert np.sum(by_cycle * codes) == pytest.approx(
        np.sum(program.transposed(by_cycle) * program.parameters)
    )
    assert program.fitted_to(codes).parameters == pytest.approx(program.parameters)
    changed = program.with_parameters(program.parameters + program.free[:, None])
    assert np.array_equal(changed.render()[[0, -1]], codes[[0, -1]])


def test_a_held_end_is_not_free_to_change():
    program = SampleProgram(np.arange(4.0)[:, None]).held_until(7)
    assert program.codes.ravel().tolist() == [0, 1, 2, 3, 3, 3, 3]
    assert program.free.tolist() == [False, True, True, True, False]


def test_a_new_kind_of_program_with_ramps_is_designed_and_cools(monkeypatch):
    hardware = Hardware.plain(dac(period_ns=100), hoa2().driven, rc([500]))
    wide = design_waveform(CoolingRequest(outer_distance_um=90), None, hardware)
    ramps = Ramps(dict(zip(hoa2().driven, wide.volts[0], strict=True)), duration_us=10)
    monkeypatch.setattr(sampling, "SampleProgram", staircase)
    request = CoolingRequest()
    found = find_candidate(wide.rig, request, Ends(ramps), silent)
    waveform = describe(wide.rig, found.candidate, found.verdict, request.goal)
    assert type(found.candidate.program) is Staircase
    assert np.array_equal(waveform.codes[0:100:2], waveform.codes[1:100:2])
    assert waveform.verdict.hot_total_quanta < 0.01
