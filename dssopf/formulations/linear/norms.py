"""Linear approximations of a phasor's magnitude, after Giraldo et al., section III."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dssopf.network.arrays import Complexes, Floats

FIT_SAMPLES = 2001
# Extra vertices around a phasor's angle. With a single one, the optimiser would stick at it.
FINE_CORNERS = np.radians([-12, -3, -0.75, -0.2, 0, 0.2, 0.75, 3, 12])


class Planes(NamedTuple):
    """Re(conj(normals[i, k])·u[i]) ≤ bounds[i, k], for each phasor u[i]."""

    normals: Complexes
    bounds: Floats


class Fit(NamedTuple):
    """|x + jy| ≈ a·max(|x|, |y|) + b·(|x| + |y|), the paper's (20)."""

    a: float
    b: float
    error: float  # the largest within the range, relative


def mixed_norm(u: Complexes, a: Floats | float, b: Floats | float) -> Floats:
    x, y = abs(u.real), abs(u.imag)
    return a * np.maximum(x, y) + b * (x + y)


def mixed_normal(u: Complexes, a: Floats | float, b: Floats | float) -> Complexes:
    """The normal of the one plane that gives the mixed norm at u. No other plane gives more."""
    wide = abs(u.real) >= abs(u.imag)
    return np.copysign(b + a * wide, u.real) + 1j * np.copysign(b + a * ~wide, u.imag)


@cache
def fit_norms(centre_deg: float, range_deg: float) -> Fit:
    """Least squares over angles spread evenly within ±range of the centre."""
    u = np.exp(1j * np.radians(centre_deg + range_deg * np.linspace(-1, 1, FIT_SAMPLES)))
    norms = np.stack([mixed_norm(u, 1, 0), mixed_norm(u, 0, 1)], axis=1)
    a, b = np.linalg.lstsq(norms, np.ones(len(u)))[0].tolist()
    return Fit(a, b, float(abs(mixed_norm(u, a, b) - 1).max()))


def polygon(radius: Floats, sides: int) -> Planes:
    """A regular polygon that errs as much inwards as outwards. Eight sides give (18)."""
    half = np.pi / sides
    normals = np.exp(1j * half * (2 * np.arange(sides) + 1)) / ((1 + np.cos(half)) / 2)
    return Planes(np.tile(normals, (len(radius), 1)), np.tile(radius[:, None], sides))


def inscribed(u: Complexes, radius: Floats, sides: int, turned: bool = True) -> Planes:
    """A regular polygon inside each circle, with extra vertices at and around the angle of u.

    If `turned`, the regular vertices start from that angle too, and otherwise from zero.
    """
    own = np.angle(u)[:, None] * (not turned)
    regular = np.tile(2 * np.pi * np.arange(turned, sides) / sides, (len(u), 1))
    corners = np.sort(np.hstack([regular, own + FINE_CORNERS]) % (2 * np.pi), axis=1)
    half = np.diff(corners, axis=1, append=corners[:, :1] + 2 * np.pi) / 2
    normals = np.exp(1j * (np.angle(u)[:, None] - own + corners + half)) / np.cos(half)
    return Planes(normals, np.tile(radius[:, None], normals.shape[1]))


def between(ceilings: Complexes, floor: Complexes, lower: Floats, upper: Floats) -> Planes:
    """Each plane of `ceilings` is at most `upper`, and that of `floor` at least `lower`."""
    bounds = [*[upper] * ceilings.shape[1], np.where(lower > 0, -lower, np.inf)]
    return Planes(np.column_stack([ceilings, -floor]), np.column_stack(bounds))


def direction(u: Complexes) -> Complexes:
    return np.exp(1j * np.angle(u))
