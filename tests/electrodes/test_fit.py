"""The parts of a calibration's fit, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from dxcore import CoolingRequest
from electrodes import CalibrationOptions, Hardware, Rf, Rig, dac, hoa2
from electrodes.calibration.fit import Estimate, fit
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import Measurement, NormalLikelihood, Observation
from electrodes.calibration.model import LabModel
from electrodes.calibration.restarts import other_starts
from electrodes.calibration.trials import PER_ION, ThermometerLikelihood
from electrodes.calibration.weighing import Block, weigh
from electrodes.errors.ensembles import Ensemble
from electrodes.hardware.programs import SampleProgram
from electrodes.motion.playback import Player


@pytest.mark.parametrize("seed", range(5))
def test_a_posterior_follows_bayes_rule(seed):
    random = np.random.default_rng(seed)
    root, rows, values = (random.normal(size=shape) for shape in ((4, 4), (3, 4), 3))
    after = Gaussian(np.ones(4), root).given(rows, values)
    covariance = np.linalg.inv(np.linalg.inv(root @ root.T) + rows.T @ rows)
    assert after.root @ after.root.T == pytest.approx(covariance)
    assert after.mean == pytest.approx(1 + covariance @ rows.T @ values)


def measured(seed, unknowns, count, scatter=0.5):
    """Blocks of five readings with a shared noise, which see only ten combinations of unknowns."""
    random = np.random.default_rng(seed)
    truth, seen = random.normal(size=unknowns), 100 * random.normal(size=(10, unknowns))
    blocks = []
    for _ in range(count):
        rows, shared = random.normal(size=(5, 10)) @ seen, random.normal(size=(5, 1))
        noise = scatter * (random.normal(size=5) + shared @ random.normal(size=1))
        blocks.append(Block(rows, rows @ truth + noise, shared @ shared.T, robust=True))
    return blocks


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unknowns", [12, 200], ids=["more readings", "more unknowns"])
def test_wild_readings_are_dropped_and_the_rest_give_generalised_least_squares(seed, unknowns):
    blocks = measured(seed, unknowns, 12)
    blocks[2].values[1] += 40
    blocks[7].values[4] -= 3000
    found = weigh(blocks)
    assert np.flatnonzero(found.dropped).tolist() == [11, 39]

    kept = ~found.dropped
    rows, values = (np.concatenate(each)[kept] for each in list(zip(*blocks, strict=True))[:2])
    noise = block_diag(*(each.noise for each in blocks))[np.ix_(kept, kept)] + np.eye(kept.sum())
    weighted = np.linalg.solve(noise, rows).T
    assert found.rows.T @ found.rows == pytest.approx(weighted @ rows, abs=1e-3)
    assert found.rows.T @ found.values == pytest.approx(weighted @ values, abs=1e-3)
    assert found.penalty == 2 * 5**2
    assert len(found.rows) <= unknowns + 1


def test_a_wild_reading_stays_if_its_measurement_is_not_robust():
    blocks = measured(0, 12, 12)
    blocks[2].values[1] += 10
    assert weigh(blocks).dropped[11]
    blocks[2] = blocks[2]._replace(robust=False)
    assert not weigh(blocks).dropped[10:15].any()


def test_readings_that_all_scatter_too_much_get_wider_error_bars_and_are_kept():
    blocks = [each._replace(noise=0 * each.noise) for each in measured(0, 12, 100, scatter=3)]
    found = weigh(blocks)
    assert found.dropped.mean() < 0.02
    assert 1 / found.whitening.diagonal().max() == pytest.approx(3 * 2**0.5, rel=0.25)


def test_wider_error_bars_do_not_make_a_worse_fit_look_as_good():
    def chi2(scatter):
        found = weigh(measured(0, 12, 50, scatter))
        return np.sum(found.values**2) - np.sum(found.values[:10] ** 2) + found.penalty

    assert chi2(1) + 100 < chi2(1.5) < chi2(3) - 100


@pytest.mark.parametrize("part", ["rows", "values", "noise"])
def test_a_lost_ions_nan_is_the_error_that_ends_a_round_with_a_reason(part):
    blocks = measured(0, 12, 3)
    getattr(blocks[1], part).flat[0] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        weigh(blocks)


class Quadratic(Measurement):
    """A kick of 2 a^2 + 0.6 b, where a and b are the first two errors in standard deviations."""

    check = of = None

    @classmethod
    def observe(cls, lab, measurements):
        rms = lab.model.prior().rms[:2]
        a, b = (lab.vector - lab.model.prior().mean)[:2] / rms
        values, slopes = np.zeros(2 * PER_ION), np.zeros((2 * PER_ION, lab.model.size))
        values[0], slopes[0, :2] = 2 * a**2 + 0.6 * b, np.array([4 * a, 0.6]) / rms
        return [Observation(values, lambda: slopes)] * len(measurements)


@pytest.fixture(scope="module")
def model():
    rig = Rig(hoa2(), Hardware.plain(dac(), hoa2().driven[:2]), Rf(), CoolingRequest().ions)
    player = Player(rig, np.array([-35.0, 35.0]), 2.8)
    return LabModel(player, CoolingRequest().goal, CalibrationOptions(), [], Ensemble())


class FieldAndSquare(Measurement):
    """The axial field in V/m, and its square."""

    check = of = None

    @classmethod
    def observe(cls, lab, measurements):
        field, slopes = lab.vector[0], np.zeros((2, lab.model.size))
        slopes[:, 0] = 1, 2 * field
        return [Observation(np.array([field, field**2]), lambda: slopes)] * len(measurements)


def drifted_from_0_to_2():
    return [
        FieldAndSquare(
            f"hold-{n}",
            SampleProgram(np.eye(2)),
            NormalLikelihood(np.array([field, field**2]), np.diag([50, 10]), robust=False),
            np.arange(2),
            minute=600.0 * (n - 8),
        )
        for n, field in enumerate(np.linspace(0, 2, 9))
    ]


def test_a_field_that_has_drifted_far_is_not_taken_to_act_linearly(model):
    """Linearised about the latest field, the first square would be 4 too low, or 40 error bars."""
    prior = Estimate(model.prior(), ())
    found = fit(model, prior, drifted_from_0_to_2(), prior, [], np.random.default_rng(0))
    assert np.abs(list(found.residuals.values())).max() < 1
    assert found.posterior.errors.mean[0] == pytest.approx(2, abs=0.05)


def test_a_fit_begins_in_the_past_fields_that_the_last_one_found(model, monkeypatch):
    prior, made = Estimate(model.prior(), ()), drifted_from_0_to_2()
    first = fit(model, prior, made, prior, [], np.random.default_rng(0)).posterior
    assert list(first.past_fields.values()) == pytest.approx(np.linspace(-2, 0, 9), abs=0.05)

    fields, observe = {}, FieldAndSquare.observe

    def watched(lab, measurements):
        for each in measurements:
            fields.setdefault(each.id, lab.vector[0])
        return observe(lab, measurements)

    monkeypatch.setattr(FieldAndSquare, "observe", watched)
    fit(model, prior, made, first, [], np.random.default_rng(0))
    assert [fields[each.id] for each in made] == pytest.approx(np.linspace(0, 2, 9), abs=0.25)


def test_a_false_minimum_is_left_even_if_it_explains_the_reading(model):
    """For 4 quanta, a descent from a = 0 ends near b = 3.3, and the likeliest errors are a = 1."""
    one = np.ones(1)
    likelihood = ThermometerLikelihood(np.array([0]), 4 * one, 0.02 * one, 0.1 * one, 1000)
    trial = Quadratic("play-1", SampleProgram(np.eye(2)), likelihood, np.array([0]))
    prior = Estimate(model.prior(), ())
    found = fit(model, prior, [trial], prior, [], np.random.default_rng(0))
    assert found.prior_chi2 == pytest.approx(1, abs=0.3)
    assert abs(found.residuals["play-1"][0]) < 1


@pytest.mark.parametrize("seed", range(3))
def test_the_other_starts_are_the_draws_that_fit_all_measurements_best(model, seed):
    prior, readings = model.prior(), np.random.default_rng(seed).normal(0, 5, (4, 2))
    made = [
        FieldAndSquare(f"hold-{n}", None, NormalLikelihood(each, np.eye(2)), np.arange(2))
        for n, each in enumerate(readings)
    ]
    starts = other_starts(model, [prior], made, np.random.default_rng(seed))
    fields = 1.3 * prior.draws(np.random.default_rng(seed), 48)[:, 0]
    misfits = np.sum((np.c_[fields, fields**2][:, None] - readings) ** 2, axis=(1, 2))
    assert [each.mean[0] for each in starts] == pytest.approx(fields[np.argsort(misfits)[:4]])
