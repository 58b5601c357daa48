"""Points for a GIS, as GeoJSON (RFC 7946)."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

MOST_SPAN_DEG = 2.0  # about 200 km, which is more than a feeder covers
OPEN_SEA_DEG = 4.0  # around (0, 0), where there is no land and where drawings often start


def has_position(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Coordinate files write (0, 0) for a bus whose position is not known."""
    return np.isfinite(x) & np.isfinite(y) & ((x != 0) | (y != 0))


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Some bus has a position, and every position is a valid longitude and latitude."""
    known = has_position(x, y)
    return bool(known.any() and (abs(x[known]) <= 180).all() and (abs(y[known]) <= 90).all())


def looks_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether these are a feeder's longitudes and latitudes, and not a drawing's coordinates."""
    if not could_be_degrees(x, y):
        return False
    points = np.stack([x, y])[:, has_position(x, y)]
    compact = np.ptp(points, axis=1).max() <= MOST_SPAN_DEG
    return bool(compact and abs(points).max() > OPEN_SEA_DEG and (points % 1).any())


def write_points(
    path: Path, x: np.ndarray, y: np.ndarray, properties: Iterable[Mapping[str, Any]]
) -> None:
    """One feature for each row of properties. One without a position has no geometry."""
    features = []
    for longitude, latitude, known, row in zip(
        x.tolist(), y.tolist(), has_position(x, y), properties, strict=True
    ):
        point = {"type": "Point", "coordinates": [longitude, latitude]} if known else None
        values = {key: None if value != value else value for key, value in row.items()}  # NaN
        features.append(json.dumps({"type": "Feature", "geometry": point, "properties": values}))
    body = ",\n".join(features)
    path.write_bytes(f'{{"type": "FeatureCollection", "features": [\n{body}\n]}}\n'.encode())
