"""Small traps made of rectangles, their potentials in closed form, and the files that hold them."""

import json
from itertools import pairwise

import gdstk
import numpy as np

from tests.support import oracle

HEIGHT_UM = 67.34
FIVE, THREE = np.arange(-225.0, 226, 90), np.arange(-135.0, 136, 90)
BOX = np.arange(-200.0, 201, 16), np.arange(-8.0, 9, 4), np.arange(59.0, 76, 4)

REQUESTABLE = 0.94  # of the beta at the voltage limit: the rest is room for corrections


def surface(edges=FIVE, ends=(-2000, 2000)):
    """{name: [(left, right, front, back, plane), ...]}: five wires, with the outer ones cut up."""
    chip = {"RF": [(*ends, 35, 130, 0), (*ends, -130, -35, 0)], "Centre": [(*ends, -35, 35, 0)]}
    for number, span in enumerate(pairwise(map(float, edges)), 1):
        chip |= {f"T{number}": [(*span, 130, 900, 0)], f"B{number}": [(*span, -900, -130, 0)]}
    return chip


def two_layers(flaw_um=1.0):
    """Three segments on one diagonal and the rf on the other, a little misaligned."""
    chip = {"RF": [(-4e3, 4e3, -900, -60, 100), (-4e3, 4e3, 60, 900, -100)]}
    for number, (left, right) in enumerate(pairwise((-330, -80, 80, 330)), 1):
        chip[f"T{number}"] = [(left + flaw_um, right + flaw_um, 60 + flaw_um / 4, 900, 100)]
        chip[f"B{number}"] = [(left, right, -900, -60, -100)]
    return chip


def four_rods(axes, solver_error=0.0):
    """{name: [x, y, z]} of a box that reaches into four thin rods, 140 um from the axis."""
    x, y, z = np.meshgrid(*axes, indexing="ij")
    rods = [np.hypot(y - a, z - b) for a, b in ((99, 99), (-99, -99), (99, -99), (-99, 99))]
    rf = 0.5 + np.log(rods[2] * rods[3] / (rods[0] * rods[1])) / 3
    dc = {
        f"DC{n}": sum(30 / np.sqrt((x - at) ** 2 + rod**2) for rod in rods[2:]) / 4
        for n, at in enumerate((-160, 0, 160), 1)
    }
    metal = (rf < 0) | (rf > 1)
    ripple = solver_error * np.sin(y / 9) * np.sin(z / 9)
    return {"RF": np.clip(rf, 0, 1) + metal * ripple} | {n: v * ~metal for n, v in dc.items()}


def potential(rectangles, x, y, z):
    def corner(a, b, height):
        a, b = a - x, b - y
        return np.arctan(a * b / (height * np.sqrt(a * a + b * b + height * height)))

    return sum(
        corner(right, back, h)
        - corner(left, back, h)
        - corner(right, front, h)
        + corner(left, front, h)
        for left, right, front, back, plane in rectangles
        for h in [np.abs(z - plane)]
    ) / (2 * np.pi)


def sampled(chip, axes=BOX, noise_v=0.0, seed=0):
    """{name: [x, y, z]}."""
    grid, random = np.meshgrid(*axes, indexing="ij"), np.random.default_rng(seed)
    return {
        name: potential(each, *grid) + noise_v * random.normal(size=grid[0].shape)
        for name, each in chip.items()
    }


def points(axes=BOX):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def write_grid(path, chip, axes=BOX, noise_v=0.0, seed=0):
    names = dict(zip(("x_um", "y_um", "z_um"), axes, strict=True))
    np.savez(path, **names, **sampled(chip, axes, noise_v, seed))
    return path


def ring(left, right, front, back, _=0):
    return [[left, front], [right, front], [right, back], [left, back]]


def polygons(chip):
    return {name: [ring(*rectangle) for rectangle in each] for name, each in chip.items()}


def write_layout(path, rings):
    path.write_text(json.dumps(rings))
    return path


def write_gds(path, *cells, unit=1e-6):
    library = gdstk.Library(unit=unit, precision=1e-9)
    library.add(*cells)
    library.write_gds(path)
    return path


def mask(chip, labelled=False, scale=1.0, layer=1):
    cell = gdstk.Cell("chip")
    for name, rings in polygons(chip).items():
        for corners in scale * np.array(rings):
            cell.add(gdstk.Polygon(corners, layer))
            if labelled:
                cell.add(gdstk.Label(name, corners.mean(axis=0), layer=63))
    return cell


def for_the_oracle(rings, centre_um):
    """From rings that do not overlap, clockwise for a hole."""
    flat = {name: [[(x, y, 0) for x, y in each] for each in own] for name, own in rings.items()}
    return oracle.Chip(flat, flat["RF"], tuple(centre_um))
