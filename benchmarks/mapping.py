"""The mapping of 1000 instants, against the same problem step by step in cvxpy with Clarabel."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.common import median_seconds, seconds
from dxcore import CoolingRequest, design_protocol
from dxcore.units import Floats
from dxcore.wells import Wells
from electrodes import Hardware, Rf, Rig, dac, hoa2
from electrodes.voltages.mapping import Problem, pose, solve

INSTANTS = 1000


def _with_cvxpy(problem: Problem, limit: float, out: list[tuple[Floats, float]]) -> None:
    for rows, wanted, radial, floor in zip(
        problem.rows, problem.wanted, problem.radial, problem.floor, strict=True
    ):
        volts = cp.Variable(rows.shape[1])
        step = cp.Problem(
            cp.Minimize(cp.sum_squares(volts) + cp.sum_squares(rows[4:] @ volts - wanted[4:])),
            [
                rows[:4] @ volts == wanted[:4],
                radial @ volts >= floor,
                volts >= -limit,
                volts <= limit,
            ],
        )
        step.solve(cp.CLARABEL)
        out.append((volts.value, step.solver_stats.solve_time))


def _with_dxwave(rig: Rig, wells: Wells, low: Floats, high: Floats) -> None:
    solve(pose(rig, wells.positions, wells.curvatures), low, high)


def run() -> None:
    protocol, basis = design_protocol(), hoa2()
    rig = Rig(basis, Hardware.plain(dac(), basis.driven), Rf(), CoolingRequest().ions)
    wells = protocol.wells_at(np.linspace(0, protocol.duration_us, INSTANTS))
    problem = pose(rig, wells.positions, wells.curvatures)
    for limit in (10.0, 5.7):
        bounds = np.full(16, -limit), np.full(16, limit)
        theirs: list[tuple[Floats, float]] = []
        slow = seconds(partial(_with_cvxpy, problem, limit, theirs))
        fast = median_seconds(partial(_with_dxwave, rig, wells, *bounds), 21)
        solving = median_seconds(partial(solve, problem, *bounds), 21)
        ours = solve(problem, *bounds)
        print(
            f"  within {limit:g} V ({np.sum(np.abs(ours).max(axis=1) > limit - 1e-6)} instants at "
            f"a bound): cvxpy {slow:.2f} s (Clarabel {1e3 * sum(t for _, t in theirs):.0f} ms), "
            f"dxwave {1e3 * fast:.1f} ms (solving {1e3 * solving:.1f} ms): {slow / fast:.0f} "
            f"times faster; they differ by {np.abs(ours - [v for v, _ in theirs]).max():.1g} V"
        )
