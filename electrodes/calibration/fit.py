"""The fit: the posterior of a lab's errors, given all measurements.

The errors are prior.mean + prior.root @ z. Measurement i also sees the fluctuations F_i w of its
own moment. With the unknowns u = (z, w), which are standard normal a priori, the fit minimises

    chi^2(u) = |u|^2 + sum over i of loss(r_i(f_i(u)))

where f_i is the observable and r_i gives the residuals of its likelihood. Each step takes the
observables as linear in u, which they nearly are. The normal likelihoods then have a closed form.
The others may have several minima, since a temperature has no phase. So they are solved from many
starting points, within what the normal ones leave open, and with the loss of Student's t.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dxcore.solver import Descent, Stopping, least_squares, levenberg_marquardt
from dxcore.units import Flags, Floats, Integers
from electrodes.calibration.gaussian import Gaussian, narrowed
from electrodes.calibration.measurements import (
    Likelihood,
    Measurement,
    NormalLikelihood,
    Observation,
)
from electrodes.calibration.model import LabModel
from electrodes.errors.ensembles import STRAY_FIELD

OUTLIER = 5.0  # standard deviations

_MOST_OUTLIERS = 0.2  # of the readings: beyond that they are no outliers, but the rule
_DEGREES_OF_FREEDOM = 6.0  # of Student's t: one wild reading then costs as much as five of 2 sigma
_SETTLED = 1.0  # in chi^2: a smaller gain is not worth another linearisation
_MOST_STEPS, _MOST_SHORTENINGS = 20, 3
_STARTS, _STOP = 16, Stopping(steps=30, tolerance=1e-3)  # for the likelihoods with several minima
_NEGLIGIBLE = 3e-3  # in the values that those depend on, which are roots of quanta


@dataclass(frozen=True, eq=False)
class Fit:
    """`residuals` has those of each measurement's readings, by its ID, in standard deviations.

    They are NaN where the model loses an ion. The `outliers` have a reading that the others
    contradict. `prior_chi2` is |z|^2.
    """

    posterior: Gaussian
    residuals: dict[str, Floats]
    outliers: list[str]
    prior_chi2: float


def fit(
    model: LabModel,
    prior: Gaussian,
    measurements: Sequence[Measurement],
    guess: Gaussian,
    random: np.random.Generator,
) -> Fit:
    """`guess` is where to start: the prior, or the posterior of fewer measurements."""
    descent = _Relinearising(_Problem(model, prior, measurements), guess, random)
    levenberg_marquardt(descent, 0.0, _MOST_STEPS)
    return descent.linear.result(descent.here)


@dataclass(frozen=True, eq=False)
class _Point:
    unknowns: Floats
    observations: list[Observation]


class _Problem:
    def __init__(
        self, model: LabModel, prior: Gaussian, measurements: Sequence[Measurement]
    ) -> None:
        self.model, self.prior, self.measurements = model, prior, measurements
        # The axial field is drawn anew for each measurement.
        self.fluctuating = [model.places[STRAY_FIELD].start]
        jitter = model.options.precisions.field_jitter_v_per_m
        self.fluctuations = jitter * np.eye(len(measurements))[:, None]  # [i, component, w]

    def at(self, unknowns: Floats) -> _Point:
        lab = self.model.at(self.prior.mean + self.prior.root @ unknowns[: self.model.size])
        found: dict[str, Observation] = {}
        for kind in dict.fromkeys(type(each) for each in self.measurements):
            these = [each for each in self.measurements if type(each) is kind]
            found |= zip([each.id for each in these], kind.observe(lab, these), strict=True)
        return _Point(unknowns, [found[each.id] for each in self.measurements])


class _Relinearising(Descent):
    """Steps toward the solution of the linearised problem, which damping shortens."""

    schedule = ((-np.inf, 3.0), (0.0, 0.0))

    def __init__(self, problem: _Problem, guess: Gaussian, random: np.random.Generator) -> None:
        self.problem, self.random, self.root = problem, random, guess.root
        deviates = np.linalg.solve(problem.prior.root, guess.mean - problem.prior.mean)
        self.here = problem.at(np.pad(deviates, (0, problem.fluctuations.shape[2])))
        self.shortenings, self.ambiguous = 0, -1

    def step(self, starts: Integers, damping: Floats) -> Floats:
        if not self.shortenings:
            self.linear = _Linearised(self.problem, self.here, self.root, self.random)
            self.root = self.linear.root_of_errors
        move = (self.linear.solution - self.here.unknowns) / (1 + damping[0])
        trial = self.problem.at(self.here.unknowns + move)
        gain = self.linear.chi2(self.here) - self.linear.chi2(trial)
        if not gain > 0 and self.shortenings < _MOST_SHORTENINGS:
            self.shortenings, damping[0] = self.shortenings + 1, max(damping[0], 1 / 3)
            return np.array([-1.0])
        self.here, self.shortenings = trial if gain > 0 else self.here, 0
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


class _Linearised:
    """The problem with its observables linearised about one point, and its `solution`.

    A measurement in which the model loses an ion there is left out.
    """

    def __init__(
        self, problem: _Problem, at: _Point, root: Floats, random: np.random.Generator
    ) -> None:
        self.problem, self.at, size = problem, at, problem.model.size
        terms = list(self._terms())
        self.normal = [each for each in terms if isinstance(each.likelihood, NormalLikelihood)]
        self.others = [each for each in terms if each not in self.normal]
        unknowns = Gaussian(np.zeros(len(at.unknowns)), np.eye(len(at.unknowns)))
        self.ambiguous, self.dropped = 0, np.empty(0, bool)
        if self.normal:
            unknowns = unknowns.given(*self._weigh(root))
        self.unknowns, self.solution = unknowns, unknowns.mean
        self.root_of_errors = problem.prior.root @ unknowns.root[:size]
        if self.others:
            self.minima = _Minima(self.others, at.unknowns, unknowns, random)
            self.solution = unknowns.mean + self.minima.basis @ self.minima.best

    def chi2(self, point: _Point) -> float:
        """With this step's weights. It is infinite if a trial loses an ion that it had kept."""
        total = point.unknowns @ point.unknowns
        if self.normal:
            now, before = (self._residuals(self.normal, each) for each in (point, self.at))
            total += np.sum((self.whitening @ np.where(np.isnan(now), before, now)) ** 2)
        if self.others:
            total += np.sum(_robust(self._residuals(self.others, point))[0] ** 2)
        return float(np.nan_to_num(total, nan=np.inf))

    def result(self, point: _Point) -> Fit:
        problem, size = self.problem, self.problem.model.size
        ids, deviates = [each.id for each in problem.measurements], point.unknowns[:size]
        residuals = {each.id: np.full(len(each.slots), np.nan) for each in problem.measurements}
        outliers, start = [], 0
        for term in self.normal:
            own = self._residuals([term], point)
            rows, start = slice(start, start + len(own)), start + len(own)
            residuals[ids[term.number]] = own / np.sqrt(1 + self.ambiguity[rows])
            outliers += [ids[term.number]] * bool(self.dropped[rows].any())
        for term in self.others:
            residuals[ids[term.number]] = own = self._residuals([term], point)
            outliers += [ids[term.number]] * bool((np.abs(own) > OUTLIER).any())
        posterior = Gaussian(
            problem.prior.mean + problem.prior.root @ deviates, self.root_of_errors
        )
        more = np.empty((size, 0))
        if self.others:
            root, more = self.minima.spread(self.root_of_errors)
            posterior = Gaussian(posterior.mean, root)
        return Fit(posterior.widened(more), residuals, outliers, float(deviates @ deviates))

    def _terms(self) -> Iterator[_Term]:
        problem, w = self.problem, self.at.unknowns[self.problem.model.size :]
        for number, observed in enumerate(self.at.observations):
            if (
                np.isfinite(observed.values).all()
                and np.isfinite(slopes := observed.slopes()).all()
            ):
                by_w = slopes[:, problem.fluctuating] @ problem.fluctuations[number]
                by_u = np.hstack([slopes @ problem.prior.root, by_w])
                likelihood = problem.measurements[number].likelihood
                yield _Term(number, likelihood, observed.values + by_w @ w, by_u)

    def _residuals(self, terms: Sequence[_Term], point: _Point) -> Floats:
        """The fluctuations are small, and act through this step's slopes."""
        size, found = self.problem.model.size, []
        for term in terms:
            values = point.observations[term.number].values
            values = values + term.slopes[:, size:] @ point.unknowns[size:]
            found.append(term.likelihood.residuals(values)[0])
        return np.concatenate(found)

    def _weigh(self, root: Floats) -> tuple[Floats, Floats]:
        """The normal likelihoods as rows @ u = values, each with a noise of 1."""
        rows, values, noises, ambiguities, robust = [], [], [], [], []
        for term in self.normal:
            observed, none = self.at.observations[term.number], np.empty((len(term.values), 0))
            residuals, by_value = term.likelihood.residuals(term.values)
            rows.append(-by_value @ term.slopes)
            values.append(residuals + rows[-1] @ self.at.unknowns)
            ambiguity = by_value @ (observed.ambiguity(root) if observed.ambiguity else none)
            bending = by_value @ (none if observed.nonlinearity is None else observed.nonlinearity)
            noises.append(ambiguity @ ambiguity.T + bending @ bending.T)
            ambiguities.append(np.sum(ambiguity**2, axis=1))
            robust.append(np.full(len(residuals), getattr(term.likelihood, "robust")))  # noqa: B009
        stacked, wanted, noise = np.vstack(rows), np.concatenate(values), block_diag(*noises)
        self.ambiguity, suspects = np.concatenate(ambiguities), np.concatenate(robust)
        self.ambiguous = int(np.count_nonzero(self.ambiguity))
        self.dropped, scatter = _outliers(stacked @ stacked.T + noise, wanted, suspects)
        kept = ~self.dropped
        noise = noise * np.outer(kept, kept) + np.diag(np.where(suspects, scatter**2, 1.0))
        self.whitening = np.linalg.inv(np.linalg.cholesky(noise)) * kept
        return self.whitening @ stacked, self.whitening @ wanted


def _outliers(covariance: Floats, values: Floats, suspects: Flags) -> tuple[Flags, float]:
    """Leave out, one by one, the `suspects` that all other readings contradict.

    Also returns by what factor the rest scatter more than their error bars say.
    """
    dropped, scatter = np.zeros(len(values), bool), 1.0
    for _ in range(2 * suspects.any()):  # the second time with the scatter that the first found
        precision = np.linalg.inv(covariance + np.diag(np.where(suspects, scatter**2, 1.0)))
        dropped[:] = False
        while True:
            scores = np.abs(precision @ values) / np.sqrt(np.abs(np.diag(precision)) + dropped)
            worst = np.argmax(scores * (suspects & ~dropped))
            typical = max(1.0, 1.48 * float(np.median(scores[suspects & ~dropped])))
            too_many = dropped.sum() + 1 > _MOST_OUTLIERS * suspects.sum() + 1
            if scores[worst] < OUTLIER * typical or too_many or dropped.sum() + 1 == suspects.sum():
                break
            precision -= np.outer(precision[worst], precision[worst]) / precision[worst, worst]
            dropped[worst] = True
        scatter *= typical
        if typical < 1.2:
            break
    return dropped, scatter


def _robust(residuals: Floats) -> tuple[Floats, Floats]:
    """Residuals whose squares are the loss of Student's t, and their derivatives."""
    squares, freedom = residuals**2 + 1e-12, _DEGREES_OF_FREEDOM
    shrunk = np.sqrt((freedom + 1) * np.log1p(squares / freedom) / squares)
    return shrunk * residuals, (freedom + 1) / (freedom + squares) / shrunk


class _Minima:
    """The likelihoods that are not normal, in the few combinations y of unknowns that they see.

    The unknowns are `normal.mean` + `basis` @ y, and y is standard normal before them.
    """

    def __init__(
        self, terms: Sequence[_Term], at: Floats, normal: Gaussian, random: np.random.Generator
    ) -> None:
        self.likelihoods = [each.likelihood for each in terms]
        self.cuts = np.cumsum([len(each.values) for each in terms])[:-1]
        slopes, here = np.vstack([t.slopes for t in terms]), np.hstack([t.values for t in terms])
        self.values, seen = here + slopes @ (normal.mean - at), slopes @ normal.root
        _, sizes, directions = np.linalg.svd(seen, full_matrices=False)
        self.directions = directions[sizes > _NEGLIGIBLE].T
        self.slopes, self.basis = seen @ self.directions, normal.root @ self.directions
        starts = random.normal(size=(_STARTS, self.slopes.shape[1]))
        squares = sizes[sizes > _NEGLIGIBLE] ** 2 + (5 * _NEGLIGIBLE) ** 2
        starts[0], starts[1] = (here - self.values) @ self.slopes / squares, 0.0
        self.points, self.costs = least_squares(self._linearise, starts, _STOP, 1e-6, ridge=1.0)
        self.best = self.points[np.argmin(self.costs)]

    def spread(self, root: Floats) -> tuple[Floats, Floats]:
        """What is left of `root` about the best minimum, and the way to the competing ones."""
        rows = self._linearise(self.best[None])[1](np.array([True]))[0]
        weights = np.exp((self.costs.min() - self.costs) / 2)
        others = (self.points - self.best).T * np.sqrt(weights / weights.sum())
        return narrowed(root, rows @ self.directions.T), root @ self.directions @ others

    def _linearise(self, points: Floats) -> tuple[Floats, Callable[[Flags], Floats]]:
        values = np.split(self.values + points @ self.slopes.T, self.cuts, axis=1)
        found = [each.residuals(own) for each, own in zip(self.likelihoods, values, strict=True)]
        residuals, factors = _robust(np.hstack([each for each, _ in found]))

        def jacobians(chosen: Flags) -> Floats:
            pairs = zip(found, np.split(self.slopes, self.cuts), strict=True)
            rows = [by_value[chosen] @ slopes for (_, by_value), slopes in pairs]
            return np.asarray(factors[chosen, :, None] * np.hstack(rows))

        return residuals, jacobians
