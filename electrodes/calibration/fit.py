"""The fit: the posterior of a lab's errors, given all measurements.

The errors are prior.mean + prior.root @ z. Measurement i also sees the fluctuations F_i w of its
own moment. With the unknowns u = (z, w), which are standard normal a priori, the fit minimises

    chi^2(u) = |u|^2 + sum over i of loss(r_i(f_i(u)))

where f_i is the observable and r_i gives the residuals of its likelihood. Each step takes the
observables as linear in u, which they nearly are. The normal likelihoods then have a closed form,
in `weighing.py`. `minima.py` solves the others, within what the normal ones leave open. Where the
observables are far from linear, that can end in a false minimum, so `restarts.py` has other starts.

The errors are those at the time of the latest measurement. The fluctuations are the axial field's
jitter, and the random walk of the errors that wander, back from that time. Its rates are learnt
too, in `drift.py`. Fluctuations act linearly, but the axial field may drift too far for that. So
each observable is taken at the nearest of some evenly spaced fields, and only the rest is linear.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from dxcore.solver import Descent, levenberg_marquardt
from dxcore.units import Floats, Integers
from dxcore.work import spread
from electrodes.calibration.drift import DriftRate, random_walk, rates_by_unit
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import (
    AGREES,
    OUTLIER,
    WILD,
    Likelihood,
    Measurement,
    NormalLikelihood,
    Observation,
    observe,
)
from electrodes.calibration.minima import Minima, robust
from electrodes.calibration.model import LabModel
from electrodes.calibration.restarts import is_far_from_linear, other_starts
from electrodes.calibration.weighing import Block, weigh
from electrodes.errors.ensembles import STRAY_FIELD

_SETTLED = 1.0  # A smaller gain in chi^2 is not worth another linearisation.
_MOST_STEPS, _MOST_SHORTENINGS = 30, 3
# Derivatives serve again if they foretold a step to this share of it, or of 1.
_STILL_LINEAR = 0.05
_FIELD_SPACING = 0.4  # In V/m. Tolerant waveforms in simulated labs were linear within half of it.


class Estimate(NamedTuple):
    """What is known of a lab: its errors, and any rates of drift that are not the typical ones.

    `past_fields` says by how much the axial field differed at each measurement, by its ID.
    """

    errors: Gaussian
    drift: tuple[DriftRate, ...]
    past_fields: Mapping[str, float] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class Fit:
    """`residuals` has those of each measurement's readings, by its ID, in standard deviations.

    They are NaN where the model loses an ion. The `outliers` have a reading that the others
    contradict. `prior_chi2` is |z|^2. Like those, the observables' `values` are of the best fit.
    """

    posterior: Estimate
    residuals: dict[str, Floats]
    outliers: list[str]
    prior_chi2: float
    values: dict[str, Floats]


def fit(
    model: LabModel,
    prior: Estimate,
    measurements: Sequence[Measurement],
    guess: Estimate,
    suspects: Collection[str],
    random: np.random.Generator,
    foretold: bool = False,
) -> Fit:
    """`guess` is where to start, such as what fewer measurements gave.

    The `suspects` are the IDs of measurements that disagreed with that already. If it has
    `foretold` the new ones, it is taken to lie in the right minimum unless they then disagree.
    """
    for _ in range(2):  # The second time is for rates of drift that turn out to be far off.
        problem, start = _Problem(model, prior, measurements, guess), guess.errors
        descent = _Relinearising(problem, start, random).run()
        new = [each for each in descent.disagreeing() if each.id not in suspects]
        trials = [measurements[each.number] for each in descent.linear.others]
        trials = [each for each in trials if np.ptp(each.program.codes, axis=0).any()]
        ambiguous = bool(trials) and not foretold and is_far_from_linear(model, start, trials[-1])
        if ambiguous or len(new) > 1:
            guesses, hard = (start, descent.linear.given_normal), trials if ambiguous else new
            minima = []
            for other in other_starts(model, guesses, hard, random):
                with suppress(np.linalg.LinAlgError):  # A start may lie in a lab that loses ions.
                    again = _Relinearising(problem, other, random).run(_MOST_STEPS // 2)
                    descent = min(descent, again, key=lambda each: each.chi2)
                    minima.append(again.chi2)
                found_twice = sum(each < descent.chi2 + 2 * _SETTLED for each in minima) > 1
                agrees = all(each.id in suspects for each in descent.disagreeing())
                if agrees and (found_twice or not ambiguous):
                    break
        found, suspects = descent.linear.result(descent.here), [e.id for e in measurements]
        guess, foretold = found.posterior, True
        if all(0.5 < each.rate / problem.rates[each.unit].rate < 2 for each in guess.drift):
            break
    return found


@dataclass(frozen=True, eq=False)
class _Point:
    """Each measurement's observation is for an axial field that differs by its one of `fields`."""

    unknowns: Floats
    observations: list[Observation]
    fields: Floats


class _Problem:
    """`fluctuations` [measurement, component, w] act on the `fluctuating` components of the errors.

    `walks` says of each unknown in which unit it is a part of a random walk, if it is. `axial`
    [measurement, w] sums the fluctuations of the axial field. The `first_w` give the guess's
    past fields.
    """

    def __init__(
        self,
        model: LabModel,
        prior: Estimate,
        measurements: Sequence[Measurement],
        guess: Estimate,
    ) -> None:
        self.model, self.prior, self.measurements = model, prior.errors, measurements
        self.prior_rates = rates_by_unit(model.space.kinds, prior.drift)
        self.rates = rates_by_unit(model.space.kinds, guess.drift)
        walk = random_walk(ages := -np.array([each.minute for each in measurements]))
        jitter = np.eye(len(ages))[:, np.flatnonzero([each.need_ions for each in measurements])]
        jitter *= model.options.precisions.field_jitter_v_per_m
        kinds = [kind for kind in model.space.kinds if kind.wanders]
        names = [STRAY_FIELD, *(kind.name for kind in kinds)]
        self.fluctuating = [model.places[name].start for name in names]
        every = block_diag(jitter, *(self.rates[kind.unit].rate * walk for kind in kinds))
        self.fluctuations = every.reshape(len(names), len(ages), every.shape[1]).swapaxes(0, 1)
        units = [kind.unit for kind in kinds for _ in walk.T]
        self.walks = np.array([None] * (model.size + jitter.shape[1]) + units)
        self.axial = np.equal(self.fluctuating, self.fluctuating[0]) @ self.fluctuations
        fields = np.array([guess.past_fields.get(each.id, np.nan) for each in measurements])
        known = np.isfinite(fields)
        rows = self.axial[known]
        gram = rows @ rows.T + (_FIELD_SPACING / 20) ** 2 * np.eye(len(rows))
        self.first_w = np.linalg.solve(gram, fields[known]) @ rows

    def at(self, unknowns: Floats) -> _Point:
        model, (deviates, w) = self.model, np.split(unknowns, [self.model.size])
        fields = _FIELD_SPACING * np.rint(self.axial @ w / _FIELD_SPACING)
        fields *= [each.need_ions for each in self.measurements]
        errors, found = self.prior.mean + self.prior.root @ deviates, dict[int, Observation]()
        for field in np.unique(fields):
            numbers = np.flatnonzero(fields == field).tolist()
            lab = model.at(errors + field * (np.arange(model.size) == self.fluctuating[0]))
            seen = observe(lab, [self.measurements[number] for number in numbers])
            found.update(zip(numbers, seen, strict=True))
        return _Point(unknowns, [found[number] for number in range(len(fields))], fields)


class _Relinearising(Descent):
    """Steps toward the solution of the linearised problem, which damping shortens."""

    schedule = ((-np.inf, 3.0), (0.0, 0.0))

    def __init__(self, problem: _Problem, guess: Gaussian, random: np.random.Generator) -> None:
        self.problem, self.random, self.root = problem, random, guess.root
        deviates = np.linalg.solve(problem.prior.root, guess.mean - problem.prior.mean)
        self.here = problem.at(np.r_[deviates, problem.first_w])
        self.shortenings, self.ambiguous = 0, -1

    def run(self, most_steps: int = _MOST_STEPS) -> Self:
        levenberg_marquardt(self, 0.0, most_steps)
        return self

    @property
    def chi2(self) -> float:
        """To compare two descents. A measurement in which the model loses an ion is far off."""
        lost = len(self.here.observations) - len(self.linear.normal) - len(self.linear.others)
        return self.linear.chi2(self.here) + self.linear.penalty + lost * 2 * OUTLIER**2

    def disagreeing(self) -> list[Measurement]:
        """Of those whose likelihoods are not normal."""
        linear = self.linear
        off = (t for t in linear.others if np.abs(linear.residuals([t], self.here)).max() > AGREES)
        return [self.problem.measurements[each.number] for each in off]

    def step(self, starts: Integers, damping: Floats) -> Floats:
        if not self.shortenings:
            self.linear = _Linearised(self.problem, self.here, self.root, self.random)
            self.root = self.linear.given_normal.root
        trial = self.problem.at(self.here.unknowns + self.linear.move(damping[0]))
        gain = self.linear.chi2(self.here) - self.linear.chi2(trial)
        if not gain > 0 and self.shortenings < _MOST_SHORTENINGS:
            self.shortenings, damping[0] = self.shortenings + 1, max(damping[0], 1 / 3)
            return np.array([-1.0])
        self.here = self.linear.with_known_slopes(trial) if gain > 0 else self.here
        self.shortenings = 0
        resolving = self.linear.ambiguous not in (0, self.ambiguous)
        self.ambiguous = self.linear.ambiguous
        return np.array([1.0 if gain > _SETTLED or resolving else np.nan])


@dataclass(eq=False)
class _Term:
    """One measurement about one point, where its values are `values` + `slopes` @ (u - point)."""

    number: int
    likelihood: Likelihood
    values: Floats
    slopes: Floats
    by_field: Floats


class _Linearised:
    """The problem with its observables linearised about one point, and its `solution`.

    A measurement in which the model loses an ion there is left out.
    """

    def __init__(
        self, problem: _Problem, at: _Point, root: Floats, random: np.random.Generator
    ) -> None:
        self.problem, self.at, self.random = problem, at, random
        terms = list(self._terms())
        self.normal = [each for each in terms if isinstance(each.likelihood, NormalLikelihood)]
        self.others = [each for each in terms if each not in self.normal]
        unknowns = Gaussian(np.zeros(len(at.unknowns)), np.eye(len(at.unknowns)))
        self.ambiguous, self.rows, self.values = 0, unknowns.root[:0], np.empty(0)
        self.penalty = 0.0
        if self.normal:
            blocks, ambiguities = zip(*(self._block(t, root) for t in self.normal), strict=True)
            self.rows, self.values, self.whitening, self.dropped, self.penalty = weigh(blocks)
            self.ambiguity = np.concatenate(ambiguities)
            self.ambiguous = int(np.count_nonzero(self.ambiguity))
            unknowns = unknowns.given(self.rows, self.values)
        self.solution, self.of_normal = unknowns.mean, unknowns
        prior, size = problem.prior, problem.model.size
        self.given_normal = Gaussian(
            prior.mean + prior.root @ unknowns.mean[:size], prior.root @ unknowns.root[:size]
        )
        if self.others:
            slopes = np.vstack([each.slopes for each in self.others])
            here = np.concatenate([each.values for each in self.others])
            likelihoods = [(each.likelihood, len(each.values)) for each in self.others]
            central = here + slopes @ (unknowns.mean - at.unknowns)
            self.minima = Minima(likelihoods, central, slopes @ unknowns.root, here, random)
            self.solution = unknowns.mean + unknowns.root @ self.minima.best

    def move(self, damping: float) -> Floats:
        """Toward the solution. That may be a distant minimum, so damping seeks a nearer one."""
        goal = self.solution
        if damping and self.others:
            goal = self.of_normal.mean + self.of_normal.root @ self.minima.nearby(5 * damping**2)
        return (goal - self.at.unknowns) / (1 + damping / (3 if self.others else 1))

    def chi2(self, point: _Point) -> float:
        """With this step's weights. It is infinite if a trial loses an ion that it had kept."""
        total = point.unknowns @ point.unknowns
        if self.normal:
            now, before = (self.residuals(self.normal, each) for each in (point, self.at))
            total += np.sum((self.whitening @ np.where(np.isnan(now), before, now)) ** 2)
        if self.others:
            total += np.sum(robust(self.residuals(self.others, point))[0] ** 2)
        return float(np.nan_to_num(total, nan=np.inf))

    def with_known_slopes(self, point: _Point) -> _Point:
        """Derivatives cost far more than values, so they are kept where they still hold."""
        move, size = point.unknowns - self.at.unknowns, self.problem.model.size
        observations = list(point.observations)
        for term in self.others:
            before, now = self.at.observations[term.number], observations[term.number]
            error = now.values - before.values - term.slopes[:, :size] @ move[:size]
            change = float(np.linalg.norm(now.values - before.values))
            is_near = point.fields[term.number] == self.at.fields[term.number]
            if is_near and np.linalg.norm(error) < _STILL_LINEAR * max(change, 1.0):
                observations[term.number] = replace(now, slopes=before.slopes)
        return replace(point, observations=observations)

    def result(self, point: _Point) -> Fit:
        problem, size = self.problem, self.problem.model.size
        ids, deviates = [each.id for each in problem.measurements], point.unknowns[:size]
        residuals = {each.id: np.full(len(each.slots), np.nan) for each in problem.measurements}
        outliers, start = [], 0
        for term in self.normal:
            own = self.residuals([term], point)
            rows, start = slice(start, start + len(own)), start + len(own)
            residuals[ids[term.number]] = own / np.sqrt(1 + self.ambiguity[rows])
            wild = np.abs(residuals[ids[term.number]]) > WILD
            outliers += [ids[term.number]] * bool((self.dropped[rows] | wild).any())
        for term in self.others:
            residuals[ids[term.number]] = own = self.residuals([term], point)
            outliers += [ids[term.number]] * bool((np.abs(own) > OUTLIER).any())
        mean, root = problem.prior.mean + problem.prior.root @ deviates, self.given_normal.root
        if self.others:
            shift, root = self.minima.moments(root, self.random)
            mean = mean + shift
        posterior, chi2 = Gaussian(mean, root).widened(root[:, :0]), float(deviates @ deviates)
        values = {id: each.values for id, each in zip(ids, point.observations, strict=True)}
        values |= {ids[term.number]: self._values(term, point) for term in self.others}
        fields = zip(problem.measurements, problem.axial @ point.unknowns[size:], strict=True)
        past = {each.id: float(field) for each, field in fields if each.need_ions}
        estimate = Estimate(posterior, self._drift_rates(), past)
        return Fit(estimate, residuals, outliers, chi2, values)

    def _drift_rates(self) -> tuple[DriftRate, ...]:
        """The posterior of each rate, with the other rates as they are."""
        rows, values, problem = [self.rows], [self.values], self.problem
        for term in self.others:
            at_solution = term.values + term.slopes @ (self.solution - self.at.unknowns)
            residuals, by_value = term.likelihood.residuals(at_solution)
            weights = robust(residuals)[0] / (residuals + 1e-12)
            rows.append(weights[:, None] * by_value @ term.slopes)
            values.append(rows[-1] @ self.solution - weights * residuals)
        stacked, readings = np.vstack(rows), np.concatenate(values)
        return tuple(
            prior.given(
                stacked[:, problem.walks == unit] / problem.rates[unit].rate,
                stacked[:, problem.walks != unit],
                readings,
            )
            for unit, prior in problem.prior_rates.items()
        )

    def _terms(self) -> Iterator[_Term]:
        problem = self.problem
        # Those of trials take longest, and are cached.
        pairs = zip(problem.measurements, self.at.observations, strict=True)
        slow = (seen for each, seen in pairs if not isinstance(each.likelihood, NormalLikelihood))
        spread(
            lambda seen: np.isfinite(seen.values).all() and seen.slopes(), [*dict.fromkeys(slow)]
        )
        by_error = {
            number: slopes
            for number, observed in enumerate(self.at.observations)
            if np.isfinite(observed.values).all() and np.isfinite(slopes := observed.slopes()).all()
        }
        by_deviate = _each_times([*by_error.values()], problem.prior.root)
        for (number, slopes), by_z in zip(by_error.items(), by_deviate, strict=True):
            values = self.at.observations[number].values
            by_w = slopes[:, problem.fluctuating] @ problem.fluctuations[number]
            likelihood = problem.measurements[number].likelihood.about(values)
            by_field = slopes[:, problem.fluctuating[0]]
            term = _Term(number, likelihood, values, np.hstack([by_z, by_w]), by_field)
            yield replace(term, values=self._values(term, self.at))

    def residuals(self, terms: Sequence[_Term], point: _Point) -> Floats:
        found = []
        for term in terms:
            exact = term if point is self.at else self.problem.measurements[term.number]
            found.append(exact.likelihood.residuals(self._values(term, point))[0])
        return np.concatenate(found)

    def _values(self, term: _Term, point: _Point) -> Floats:
        """What an observation lacks of its fluctuations is small, and acts through the slopes."""
        size = self.problem.model.size
        linear = term.slopes[:, size:] @ point.unknowns[size:]
        seen = point.observations[term.number].values
        return np.asarray(seen + linear - term.by_field * point.fields[term.number])

    def _block(self, term: _Term, root: Floats) -> tuple[Block, Floats]:
        """A normal likelihood's part of the linear system, and the variance of its ambiguity."""
        observed, none = self.at.observations[term.number], np.empty((len(term.values), 0))
        residuals, by_value = term.likelihood.residuals(term.values)
        rows = -by_value @ term.slopes
        ambiguity = by_value @ (observed.ambiguity(root) if observed.ambiguity else none)
        bending = by_value @ (none if observed.nonlinearity is None else observed.nonlinearity)
        noise = ambiguity @ ambiguity.T + bending @ bending.T
        block = Block(rows, residuals + rows @ self.at.unknowns, noise, term.likelihood.robust)
        return block, np.sum(ambiguity**2, axis=1)


def _each_times(blocks: Sequence[Floats], matrix: Floats) -> list[Floats]:
    """As one product, which reads the large matrix only once."""
    ends = np.cumsum([len(each) for each in blocks], dtype=int)
    return np.split(np.vstack([matrix[:0], *blocks]) @ matrix, ends)[:-1]
