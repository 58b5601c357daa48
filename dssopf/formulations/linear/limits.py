"""A problem's limits as planes, of which the solver gets those that come into play."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dssopf.formulations.linear.norms import Planes
from dssopf.formulations.linear.response import Response
from dssopf.network.arrays import Bools, Complexes, Floats
from dssopf.problem.limits import Band, Limits

PlanesOf = Callable[[Band, Complexes, Floats], Planes]  # from a band, its phasors and its ceiling

BROKEN_BY = 1e-7
BATCH = 60  # planes that join at a time
SETTLED_SHARE = 0.01  # of a band's tolerance


class LinearLimits:
    """Every band's planes around one point x, end to end."""

    def __init__(
        self, limits: Limits, response: Response, x: Complexes, planes_of: PlanesOf
    ) -> None:
        self._response, bands = response, limits.bands
        rows = [response.band_rows(band) for band in bands]
        planes = []
        for band, own in zip(bands, rows, strict=True):
            divisor = 1 if band.reference is None else abs(band.reference @ response.volts(x))
            planes.append(planes_of(band, own @ x, band.upper * divisor))
        self._rows = sp.vstack(rows, format="csr")
        sides = np.concatenate([np.full(len(p.bounds), p.bounds.shape[1]) for p in planes])
        self._row, self._first = np.repeat(np.arange(len(sides)), sides), np.cumsum(sides) - sides
        self._normals = np.concatenate([p.normals.ravel() for p in planes])
        self._bounds = np.concatenate([p.bounds.ravel() for p in planes])
        self._tolerance = np.concatenate([np.full(len(band), band.tolerance) for band in bands])

    def __len__(self) -> int:
        return len(self._bounds)

    def excess(self, x: Complexes) -> Floats:
        """By plane."""
        return (self._normals.conj() * (self._rows @ x)[self._row]).real - self._bounds

    def _worst(self, excess: Floats) -> Floats:
        """By limited phasor."""
        return np.maximum.reduceat(excess, self._first) if len(excess) else excess

    def slopes(self, kept: Bools) -> Floats:
        """The gradient in z of some planes' excess."""
        rows = sp.diags_array(self._normals[kept].conj()) @ self._rows[self._row[kept]]
        return (rows @ self._response.slope).real

    def missing(self, x: Complexes, kept: Bools, every: bool) -> Bools:
        """Planes to add if x breaks one that is not kept: a batch, or else `every` broken one."""
        excess = self.excess(x)
        # One plane a phasor at a time, since a current far over its rating breaks half of them.
        leading = ~kept & (excess >= self._worst(excess)[self._row]) & np.isfinite(excess)
        order = np.flatnonzero(leading)[np.argsort(-excess[leading])]
        broken = order[excess[order] > BROKEN_BY]
        added = np.zeros(len(self), bool)
        if len(broken):
            added[order[:BATCH]] = True
            # The worst are often neighbours along one lateral, so sample the others too.
            added[broken[:: 1 if every else 1 + len(broken) // BATCH]] = True
        return added

    def nearest(self, x: Complexes) -> Bools:
        """The planes that x is closest to breaking, or breaks most."""
        excess, near = self.excess(x), np.zeros(len(self), bool)
        near[np.argsort(-excess)[:BATCH]] = True
        return near & np.isfinite(excess)

    def agrees(self, x: Complexes, other: "LinearLimits", other_x: Complexes) -> bool:
        """Whether the two judge alike every limit that binds or is broken in either."""
        own, theirs = self._worst(self.excess(x)), other._worst(other.excess(other_x))
        close = SETTLED_SHARE * self._tolerance
        near = np.maximum(own, theirs) > -close
        return bool((abs(own[near] - theirs[near]) <= close[near]).all())
