"""The readings whose likelihoods are normal, as one linear system without its outliers.

Readings y = A u + noise see unknowns u that are standard normal. Their noise has a covariance D
with one block for each measurement. With the precision P = (A A^T + D)^-1, reading k differs from
what all others predict by (P y)_k / sqrt(P_kk) standard deviations.

No matrix here has a row and a column for each reading, so the cost grows in proportion to them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dxcore.units import Flags, Floats
from electrodes.calibration.measurements import OUTLIER

_MOST_OUTLIERS = 0.2  # Beyond this share of the readings, they are no outliers, but the rule.


class Block(NamedTuple):
    """One measurement: `rows` @ u = `values`, with a noise of 1 and the covariance `noise` on top.

    Only if it is `robust` can its readings be outliers, or scatter more than their error bars say.
    """

    rows: Floats
    values: Floats
    noise: Floats
    robust: bool


class Weighed(NamedTuple):
    """`rows` @ u = `values`, each with a noise of 1, says as much as the readings that are kept.

    `whitening` takes the readings' residuals to independent ones, and ignores the `dropped`.
    `penalty` is the chi^2 that dropping them and widening the others' error bars have hidden.
    """

    rows: Floats
    values: Floats
    whitening: sparse.csr_array
    dropped: Flags
    penalty: float


def weigh(blocks: Sequence[Block]) -> Weighed:
    """Leave out, one by one, the readings that all others contradict."""
    system = np.vstack([np.column_stack([each.rows, each.values]) for each in blocks])
    if not all(np.isfinite(each).all() for each in (system, *(b.noise for b in blocks))):
        raise np.linalg.LinAlgError("a reading has no finite value in the model")
    suspects = np.concatenate([np.full(len(each.values), each.robust) for each in blocks])
    dropped, scatter = np.zeros(len(system), bool), 1.0
    for _ in range(2 * suspects.any()):  # The second time has the scatter that the first found.
        whitening = _whitening(blocks, scatter, np.ones(len(system), bool))
        dropped, typical = _outliers(system, whitening, suspects)
        scatter *= typical
        if typical < 1.2:
            break
    whitening = _whitening(blocks, scatter, ~dropped)
    whitened = _compressed(whitening @ system)
    penalty = 2 * np.log(scatter) * np.sum(suspects & ~dropped) + OUTLIER**2 * dropped.sum()
    return Weighed(whitened[:, :-1], whitened[:, -1], whitening, dropped, float(penalty))


def _whitening(blocks: Sequence[Block], scatter: float, kept: Flags) -> sparse.csr_array:
    factors, cuts = [], np.cumsum([len(each.values) for each in blocks])[:-1]
    for block, own in zip(blocks, np.split(kept, cuts), strict=True):
        variance = scatter**2 if block.robust else 1.0
        covariance = block.noise * np.outer(own, own) + variance * np.eye(len(own))
        factors.append(np.linalg.inv(np.linalg.cholesky(covariance)) * own)
    return sparse.csr_array(sparse.block_diag(factors))


def _compressed(matrix: Floats) -> Floats:
    """One with the same products of columns, and no more rows than columns."""
    is_tall = len(matrix) > matrix.shape[1]
    return np.asarray(np.linalg.qr(matrix, mode="r")) if is_tall else matrix


def _outliers(system: Floats, whitening: sparse.csr_array, suspects: Flags) -> tuple[Flags, float]:
    """Which of the `suspects` to drop from [A y], and by what factor the rest scatter too much.

    The precision is kept as D^-1 - B B^T, and each dropped reading adds a column to B.
    """
    rows = _compressed((whitening @ system[:, :-1]).T).T
    basis = linalg.qr(np.vstack([rows, np.eye(rows.shape[1])]), mode="economic")[0][: len(rows)]
    inverse, explained, values = whitening.T @ whitening, whitening.T @ basis, system[:, -1]
    dropped = np.zeros(len(values), bool)
    while True:
        weighted = inverse @ values - explained @ (values @ explained)
        precisions = np.abs(inverse.diagonal() - np.sum(explained**2, axis=1))
        scores, left = np.abs(weighted) / np.sqrt(precisions + dropped + 1e-14), suspects & ~dropped
        worst, typical = np.argmax(scores * left), max(1.0, 1.48 * float(np.median(scores[left])))
        too_many = dropped.sum() > _MOST_OUTLIERS * suspects.sum() or left.sum() == 1
        if scores[worst] < OUTLIER * typical or too_many:
            return dropped, typical
        column = inverse[:, [worst]].toarray()[:, 0] - explained @ explained[worst]
        explained = np.column_stack([explained, column / np.sqrt(precisions[worst])])
        dropped[worst] = True
