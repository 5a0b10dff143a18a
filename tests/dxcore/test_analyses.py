import numpy as np
import pytest

from dxcore import Constraints, CoolingRequest, DesignError, analyses, design_protocol

PAPER = Constraints(inner_distance_dc=1.1)


@pytest.mark.parametrize(
    ("inner", "duration", "k"), [(1.05, 14.2, 0.674), (1.1, 16.6, 0.679), (1.2, 21.1, 0.658)]
)
def test_the_lorentzians_width(inner, duration, k):
    protocol = design_protocol(CoolingRequest(inner_distance_dc=inner, duration_us=duration))
    found = analyses.resonance(protocol)
    assert found.k == pytest.approx(k, abs=0.012)
    # A Lorentzian of this half width leaves a tenth of the energy at a third of it.
    field = protocol.constraints.stray_field_v_per_m(found.eta_half / 3)
    left = [protocol.final_quanta(10, way * field)[0] for way in (1, -1)]
    assert np.mean(left) == pytest.approx(1.0, rel=0.05)


def test_the_tolerable_field_is_the_papers():
    found = analyses.resonance(design_protocol())
    assert found.tolerable_eta == pytest.approx(0.0048, abs=1e-4)
    assert found.tolerable_field_v_per_m == pytest.approx(0.22, abs=0.01)


def test_the_cooling_time_is_the_same_number_of_cycles_at_any_beta_max():
    found = analyses.scaling(Constraints())
    assert found.cooling_cycles == pytest.approx(6.3, abs=0.06)
    assert np.ptp(found.cooling_cycles) < 0.05
    assert found.axial_frequency_mhz == pytest.approx(
        0.44317 * np.array([0.1, 1, 10, 100]) ** 0.3, rel=1e-4
    )
    assert np.all((found.critical_cycles > 6) & (found.critical_cycles < 7))


def test_at_the_critical_distance_the_first_swap_misses_the_target():
    assert analyses.cooling_curve(
        Constraints(inner_distance_dc=1.0)
    ).lowest_quanta == pytest.approx(0.17, abs=0.01)


@pytest.mark.parametrize(("method", "paper_us"), [("approximate", 27.5), ("exact", 14.2)])
def test_the_critical_times_are_near_the_papers(method, paper_us):
    fit = analyses.critical_time(PAPER, method)
    assert fit.critical_time_us == pytest.approx(paper_us, rel=0.05)
    assert fit.envelope(np.array(fit.critical_time_us)) == pytest.approx(0.1)


def test_the_full_hamiltonian_beats_the_harmonic_cost_by_orders_of_magnitude():
    times = [15, 17.3, 22, 30]
    harmonic, full = (
        analyses.excitation(analyses.optimised(PAPER, times, m)) for m in ("harmonic", "nonrobust")
    )
    assert np.all(full.quanta < 1e-6)
    assert np.all(harmonic.quanta > 0.1)


def test_the_robust_cost_forgives_the_field_that_it_was_made_for():
    robust, plain = (
        analyses.field_map(analyses.optimised(PAPER, [25], m), [0.015])
        for m in ("exact", "nonrobust")
    )
    assert robust.quanta[0, 0] < 0.01 < 1 < plain.quanta[0, 0]
    assert robust.stray_field_v_per_m == pytest.approx([-0.77], abs=0.01)


def test_phase_and_initial_energy():
    (protocol,) = analyses.optimised(PAPER, [16.6])
    assert analyses.phase_dependence(protocol).mean_quanta == pytest.approx(0.0013, abs=1e-4)
    quanta = analyses.energy_dependence(protocol, [0, 10, 20.5]).quanta
    assert quanta[0] < quanta[1] < quanta[2] < 0.1


def test_the_auxiliary_functions_meet_their_boundary_conditions():
    found = analyses.auxiliary_functions(analyses.optimised(PAPER, [30], "harmonic")[0])
    assert found.rho_plus[[0, -1]] == pytest.approx(1)
    assert found.plus_quanta[-1] < 1e-6 < 1 < found.plus_quanta.max()
    assert not found.q_minus.round(9).any()
    assert found.ground_plus_quanta[[0, -1]] == pytest.approx(
        found.frequency_plus_mhz[0] / 0.4505 / 2, rel=1e-3
    )


@pytest.mark.slow
def test_a_cost_without_an_envelope_has_no_critical_time():
    with pytest.raises(DesignError, match="no envelope"):
        analyses.critical_time(PAPER, "nonrobust")
