import numpy as np
import pytest

from dxcore import Constraints, CoolingRequest, TargetMissedError, Tolerance, design_protocol
from dxcore.ansatz import shape_of
from dxcore.branch import Landscape


@pytest.mark.parametrize(
    ("inner", "duration", "a", "b", "left"),
    [
        (1.05, 14.2, 6.815, 6154, 0.013),
        (1.1, 16.6, 5.709, 4489, 0.0013),
        (1.2, 21.1, 4.015, 2547, 0.0004),
    ],
)
def test_reference_protocols(inner, duration, a, b, left):
    found = design_protocol(CoolingRequest(inner_distance_dc=inner))
    assert found.duration_us == pytest.approx(duration, abs=0.08)
    assert found.parameters == pytest.approx({"A": a, "B": b}, rel=2e-3)
    fixed = design_protocol(CoolingRequest(inner_distance_dc=inner, duration_us=duration))
    assert fixed.parameters == pytest.approx({"A": a, "B": b}, rel=3e-4)
    assert fixed.final_quanta()[0] == pytest.approx(left, rel=0.12)


@pytest.mark.parametrize(
    ("ratio", "inner", "duration", "a", "b"),
    [(1.25, 1.1, 15.5, 5.761, 4580), (2, 1.1, 13.5, 6.121, 5074), (5, 1.25, 14.0, 4.708, 3312)],
)
def test_reference_protocols_for_unequal_masses(ratio, inner, duration, a, b):
    settings = {"coolant_ion": 39.96 / ratio, "inner_distance_dc": inner, "method": "nonrobust"}
    assert design_protocol(CoolingRequest(**settings)).duration_us == pytest.approx(
        duration, abs=0.1
    )
    fixed = design_protocol(CoolingRequest(**settings, duration_us=duration))
    assert fixed.parameters == pytest.approx({"A": a, "B": b}, rel=1e-3)


def test_the_cost_has_a_minimum_that_does_not_cool():
    c = Constraints(inner_distance_dc=1.1)
    landscape = Landscape(c)
    trap = landscape.protocol(16.6, landscape.settle(16.6, [shape_of(c, 3.7, -2030)], 1e-6))
    assert trap.parameters == pytest.approx({"A": 3.71, "B": -2036}, rel=5e-3)
    assert trap.final_quanta()[0] == pytest.approx(8.3, abs=0.1)


@pytest.mark.parametrize("ratio", [1.25, 2, 5, 10, 1 / 1.25, 1 / 2, 1 / 5, 1 / 10])
def test_every_mass_ratio_cools_in_both_directions(ratio):
    protocol = design_protocol(CoolingRequest(coolant_ion=39.96 / ratio))
    hot, coolant = protocol.final_quanta(phases=25)
    assert hot < 0.1
    assert coolant == pytest.approx(10, abs=0.5)
    assert np.abs(protocol.gamma_n).max() > 0


@pytest.mark.parametrize("method", ["approximate", "nonrobust", "harmonic"])
@pytest.mark.slow
def test_the_papers_other_costs_cool(method):
    protocol = design_protocol(CoolingRequest(method=method, inner_distance_dc=1.5))
    assert protocol.final_quanta(phases=25)[0] < 0.1
    assert (protocol.parameters["B"] == 0) == (method != "approximate")


@pytest.mark.slow
def test_a_seeded_spread_of_constraints_cools():
    random = np.random.default_rng(2)
    for _ in range(40):
        request = CoolingRequest(
            hot_ion=random.uniform(9, 200),
            beta_max_n_per_m3=10 ** random.uniform(-5, -1),
            inner_distance_dc=random.uniform(1.02, 1.4),
            outer_distance_dc=random.uniform(3, 9),
        )
        protocol = design_protocol(request)
        assert protocol.final_quanta(phases=8)[0] < 0.1, request
        assert protocol.beta_n_per_m3.max() < 1.01 * request.beta_max_n_per_m3


def test_at_the_critical_distance_the_search_goes_on_to_a_later_swap():
    protocol = design_protocol(CoolingRequest(inner_distance_dc=1.0))
    assert protocol.duration_us > 30
    assert protocol.final_quanta()[0] < 0.1


@pytest.mark.parametrize(("duration", "hint"), [(3, "fastest"), (28, "d_c")])
def test_a_duration_at_which_nothing_cools_names_the_cooling_time(duration, hint):
    with pytest.raises(TargetMissedError, match=f"swap in 14.2.*{hint}") as refusal:
        design_protocol(CoolingRequest(duration_us=duration))
    assert refusal.value.field == "duration_us"
    assert refusal.value.best_quanta > 1


def test_fastest_beats_four_and_a_half_cycles_within_the_constraints():
    reports = []
    protocol = design_protocol(
        CoolingRequest(method="fastest"), lambda *report: reports.append(report)
    )
    assert protocol.motional_cycles < 4.5
    assert protocol.final_quanta(phases=25)[0] < 0.05
    assert protocol.beta_n_per_m3.max() <= 0.85e-3 * (1 + 1e-12)
    assert protocol.alpha_n_per_m.max() < 0
    assert len(reports) > 5


@pytest.mark.slow
def test_fastest_keeps_a_given_duration_or_refuses_it():
    assert design_protocol(CoolingRequest(method="fastest", duration_us=11)).duration_us == 11
    with pytest.raises(TargetMissedError, match="duration_us"):
        design_protocol(CoolingRequest(method="fastest", duration_us=3))


@pytest.mark.slow
def test_tolerant_cools_at_every_field_within_the_constraints():
    protocol = design_protocol(CoolingRequest(method="tolerant"))
    assert protocol.duration_us < 40
    assert max(protocol.final_quanta(10, field, 7)[0] for field in np.linspace(-2, 2, 57)) < 0.1
    assert protocol.beta_n_per_m3.max() <= 0.85e-3 * (1 + 1e-12)
    assert protocol.alpha_n_per_m.max() < 0


def test_errors_that_need_hardware_are_never_ignored_silently():
    request = CoolingRequest(method="tolerant", tolerate=Tolerance(0.1, 1e-3, 0.01), duration_us=19)
    with pytest.warns(UserWarning, match="gain_error, cutoff_error cannot be tolerated here"):
        design_protocol(request)
