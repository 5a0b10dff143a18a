"""From sampled potentials to smooth fields: find the axis, then fit around it."""

from dataclasses import replace

import numpy as np

from dxcore import DesignError
from dxcore.units import Flags, Floats, Integers
from electrodes.importers.conductors import in_vacuum
from electrodes.importers.contents import FieldData
from electrodes.importers.fields import (
    HALF_WINDOW,
    TrapFields,
    axis_order,
    centre_of,
    stated_axis,
)
from electrodes.importers.fitting import SmoothModel, feature_size_um, fit_smooth, fit_smoothest
from electrodes.importers.laplace import laplacian_shares
from electrodes.importers.options import ImportOptions, option_error
from electrodes.importers.pseudopotential import fit_pseudopotential
from electrodes.importers.rf_null import other_nulls, rough_nulls
from electrodes.importers.roles import roles_of
from electrodes.rig import Rf
from electrodes.trap.basis import Potentials

_FEWEST_POSITIONS = 9
_FEWEST_LINES = 21
_MOST_POINTS = 8000
_RADIUS = 0.3  # of the feature size: points further off the axis need too many multipoles
_LARGEST_POTENTIAL = 1.5
_VISITED = 2.0  # feature sizes each way, where the ions go
_LONGEST_SURVEY = 100  # feature sizes each way: the fit's work grows with its cube


def fields_of_data(data: FieldData, options: ImportOptions) -> TrapFields:
    roles = roles_of(data.columns, options)
    names, rf_name, is_pseudo = roles.dc, "+".join(roles.rf), roles.is_pseudopotential
    if len(roles.rf) > 1:
        total = np.sum([data.columns[name] for name in roles.rf], axis=0)
        data = replace(data, columns={**data.columns, rf_name: total})
    varying = np.ptp(data.points, axis=0) > 0
    if varying.sum() not in (1, 3) or not names:
        raise DesignError(
            "files",
            f"the data has {len(names)} electrodes, at points that vary along {varying.sum()} "
            "axes. Export the electrodes on a line along the trap axis, or in a 3D box around it.",
        )
    order = axis_order(_axial_axis(data, options, rf_name))
    axial_only, positions = not varying.all(), np.unique(data.points[:, order[0]])
    _check_positions(len(positions), f"along {'xyz'[order[0]]}", "axial_axis")
    centre, stated = centre_of(options, order, positions[0], positions[-1])
    if rf_name and not (is_pseudo or axial_only):
        _check_rf_in_box(rf_name, data.columns[rf_name])
    data = in_vacuum(data, names, None if is_pseudo else rf_name)
    points = data.points[:, order]
    _check_positions(len(np.unique(points[:, 0])), "outside the conductors", "rf_electrode")
    nulls = [points[0, 1:]]
    if not axial_only:
        nulls = _nulls(data, points, centre, rf_name, is_pseudo, stated, options)
    origin = np.array([centre, *nulls[0]])
    points = points - origin
    fitted = [*names, rf_name] if rf_name and not (is_pseudo or axial_only) else names

    def values(rows: Integers, columns: list[str]) -> Floats:
        return np.column_stack([data.columns[name][rows] for name in columns])

    radii = np.hypot(points[:, 1], points[:, 2])
    count = min(len(positions), 400, len(radii) // (1 if axial_only else 20))
    innermost = np.sort(radii)[max(count - 1, 0)]
    clear = _between_conductors(points, data.metal[:, order] - origin, innermost)
    _check_positions(len(np.unique(points[clear, 0])), "in the vacuum at the centre", "centre_um")
    line = np.flatnonzero(clear & (radii <= innermost))
    _check_per_volt(names, values(line, names))
    if fitted != names and np.abs(data.columns[rf_name][line]).max() > _LARGEST_POTENTIAL:
        raise _rf_not_per_volt(rf_name, data.columns[rf_name][line], "on the axis")
    feature = feature_size_um(points[line, 0], values(line, names))
    tube = _near_axis(points, clear, radii, feature)
    rows = tube
    if len(rows) > _MOST_POINTS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_POINTS, replace=False))
    fit = fit_smoothest(points[rows], values(rows, fitted), feature)
    low, high, dc = points[rows, 0].min(), points[rows, 0].max(), slice(len(names))
    visited = np.linspace(max(low, -_VISITED * feature), min(high, _VISITED * feature), 41)
    rf: Potentials | None = None
    rf_misfit, laplacians = 0.0, {}
    if len(fitted) > len(names):
        rf = _columns(fit.model, slice(len(names), None), False)
        rf_misfit = fit.residuals[-1] / data.columns[rf_name][rows].std()
    elif (scale := options.pseudopotential_for) and not axial_only:
        per_volt = Rf(scale.amplitude_v, scale.frequency_mhz).pseudo_strength(scale.mass_u)
        rf, rf_misfit = fit_pseudopotential(points[rows], data.columns[rf_name][rows] / per_volt)
    if not axial_only:
        shares = laplacian_shares(points[tube], values(tube, fitted), visited[::5])
        laplacians = dict(zip(fitted, shares.tolist(), strict=True))

    def whole_axis() -> tuple[Floats, Floats]:
        near = line[np.abs(points[line, 0]) < _LONGEST_SURVEY * feature]
        on_axis = fit_smooth(points[near] * [1, 0, 0], values(near, names), feature).model
        x = np.linspace(points[near, 0].min(), points[near, 0].max(), max(len(near), 20))
        return x + centre, on_axis(x[:, None], np.zeros(1), np.zeros(1))[:, 0]

    def fit_errors() -> tuple[Potentials, Floats]:
        shapes, sizes = fit.errors(dc, visited)
        return _columns(shapes, slice(None), axial_only), sizes

    return TrapFields(
        form=data.form,
        names=names,
        dc=_columns(fit.model, dc, axial_only),
        rf=rf,
        axes="".join("xyz"[axis] for axis in order),
        origin_um=origin,
        range_um=(low, high),
        feature_um=feature,
        axial_only=axial_only,
        residuals=fit.residuals[dc].tolist(),
        notes=data.notes,
        whole_axis=whole_axis,
        warnings=other_nulls(nulls, stated),
        rf_is_square=is_pseudo,
        fit_errors=fit_errors,
        laplacians=laplacians,
        rf_misfit=rf_misfit,
    )


def _check_positions(count: int, where: str, option: str) -> None:
    if count < _FEWEST_POSITIONS:
        raise DesignError(
            "files",
            f"the data has {count} positions {where}; a fourth derivative needs at least "
            f"{_FEWEST_POSITIONS}. Export more, or check options.{option}.",
        )


def _between_conductors(points: Floats, metal: Floats, radius: float) -> Flags:
    """Where the axis runs into a conductor, such as an endcap, the data ends."""
    x = metal[np.hypot(metal[:, 1], metal[:, 2]) <= radius, 0]
    low, high = x[x <= 0].max(initial=-np.inf), x[x >= 0].min(initial=np.inf)
    return (low < points[:, 0]) & (points[:, 0] < high)


def _columns(model: SmoothModel, which: slice, axial_only: bool) -> Potentials:
    part = replace(model, coefficients=model.coefficients[..., which])
    return (lambda x, y, z: part(x, 0 * y, 0 * z)) if axial_only else part


def _axial_axis(data: FieldData, options: ImportOptions, rf_name: str) -> int:
    """As stated; else the one along which the rf does not change; else the box's long side."""
    stated = stated_axis(options)
    if stated is not None or data.axial_axis is not None:
        return data.axial_axis if stated is None else stated  # type: ignore[return-value]
    sides = np.ptp(data.points, axis=0)
    if rf_name and sides.all():
        change = []
        for axis in range(3):
            order = np.lexsort(data.points.T[axis_order(axis)])
            steps = np.diff(data.points[order], axis=0)
            along = ~np.delete(steps, axis, axis=1).any(axis=1)
            slopes = np.diff(data.columns[rf_name][order])[along] / steps[along, axis]
            change.append(np.abs(slopes).mean() if along.any() else np.nan)
        if 5 * np.min(change) < np.median(change):
            return int(np.argmin(change))
    if sides.max() >= 2 * np.median(sides):
        return int(np.argmax(sides))
    raise option_error(
        "axial_axis",
        f"the box is {' x '.join(f'{side:.4g}' for side in sides)} um, and nothing shows which way "
        "the trap runs. Set x, y or z.",
    )


def _nulls(
    data: FieldData,
    points: Floats,
    centre: float,
    rf_name: str,
    is_pseudo: bool,
    stated: list[float] | None,
    options: ImportOptions,
) -> list[Floats]:
    """Where the axis may cross the transverse plane at the centre, the likeliest place first."""
    scaled = options.radial_frequencies_mhz or options.pseudopotential_for
    if (not rf_name or is_pseudo) and not scaled:
        if rf_name:
            raise option_error(
                "pseudopotential_for",
                f"{rf_name} is a pseudopotential, whose scale a file does not say. Give the "
                "amplitude_v, frequency_mhz and mass_u for which it is in eV, or else set "
                "options.radial_frequencies_mhz.",
            )
        raise option_error(
            "rf_electrode",
            f"none of {', '.join(data.columns)} is named RF. Name the rf electrode; if it was not "
            "simulated, set radial_frequencies_mhz, and centre_um as [x, y, z].",
        )
    if not rf_name:
        low, high = points[:, 1:].min(axis=0), points[:, 1:].max(axis=0)
        if stated is None or not np.all((low < stated) & (stated < high)):
            raise option_error(
                "centre_um",
                "with no rf to find the axis from, give [x, y, z] of a point on it, in the box.",
            )
        return [np.array(stated)]
    # The nearest plane of a grid; of scattered points, the nearest few dozen.
    away = np.abs(points[:, 0] - centre - 1e-4)
    slab = away == away.min()
    if slab.sum() < _FEWEST_LINES:
        slab = away <= np.sort(away)[min(2 * _FEWEST_LINES, len(away)) - 1]
    found = rough_nulls(points[slab, 1:], data.columns[rf_name][slab], is_pseudo, stated)
    if not found:
        raise option_error(
            "rf_electrode",
            f"{rf_name} has no quadrupole null inside the box at {centre:g} um along the axis. "
            "Check rf_electrode, rf_is_pseudopotential and axial_axis; the box needs at least five "
            "points each way around the null, clear of the conductors and above the noise.",
        )
    return found


def _near_axis(points: Floats, clear: Flags, radii: Floats, feature: float) -> Integers:
    """The rows to fit: a window along the axis, and a tube around it."""
    inside = clear & (np.abs(points[:, 0]) <= HALF_WINDOW * feature)
    lines = np.sort(np.hypot(*np.unique(points[inside, 1:], axis=0).T))
    radius = max(_RADIUS * feature, lines[min(_FEWEST_LINES, len(lines)) - 1])
    rows = np.flatnonzero(inside & (radii <= radius))
    if radius > 0.8 * feature or len(rows) < _FEWEST_POSITIONS:
        raise DesignError(
            "files",
            f"the grid is too coarse for potentials that change over {feature:.3g} um. Export it "
            f"with a step of {feature / 10:.2g} um or less.",
        )
    return rows


def _check_rf_in_box(name: str, values: Floats) -> None:
    """Conductors are found by their 1 V, so a higher drive would pass for metal at the null."""
    median, high = np.quantile(np.abs(values), [0.5, 0.9])  # a solver's values in metal may be wild
    if median > 0.95 or high > 1.1:
        raise _rf_not_per_volt(name, values, "in the box")


def _rf_not_per_volt(name: str, values: Floats, where: str) -> DesignError:
    return DesignError(
        "files",
        f"{name} reaches {np.abs(values).max():.4g} V {where}. Export the rf electrode at 1 V too; "
        "a request gives the drive in rf.amplitude_v.",
    )


def _check_per_volt(names: list[str], values: Floats) -> None:
    sizes = np.abs(values).max(axis=0)
    if sizes.max() > _LARGEST_POTENTIAL:
        raise DesignError(
            "files",
            f"{names[np.argmax(sizes)]} reaches {sizes.max():.4g} V on the axis, which 1 V on an "
            "electrode cannot make. Export each electrode at 1 V, and no other columns.",
        )
    if not np.ptp(values, axis=0).any():
        raise DesignError("files", "no potential changes along the axis. Check options.axial_axis.")
