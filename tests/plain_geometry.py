"""Beams and ranges from a flight's files, by laspy and pyproj alone: no code is shared with wedgecal."""

import numpy as np
from pyproj import Transformer


def read_sbet(path):
    return np.fromfile(path, "<f8").reshape(-1, 17)


def to_ecef(crs, xyz, z_unit_m=1.0, geoid_m=0.0):
    lon, lat = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(xyz[:, 0], xyz[:, 1])
    return _ecef(lon, lat, xyz[:, 2] * z_unit_m + geoid_m)


def body_vectors(sbet, gps_time, ecef):
    """From the trajectory to each point, along the body's axes. `gps_time` is adjusted standard time."""
    time = (gps_time + 1e9 % 604800) % 604800
    columns = [*sbet[:, [1, 2, 3, 7, 8]].T, np.unwrap(sbet[:, 9] - sbet[:, 10])]
    lat, lon, height, roll, pitch, heading = (np.interp(time, sbet[:, 0], column) for column in columns)
    x, y, z = (ecef - _ecef(np.degrees(lon), np.degrees(lat), height)).T
    outward, east = _turned(x, y, lon)
    up, north = _turned(outward, z, lat)
    ahead, right = _turned(north, east, heading)
    down, forward = _turned(-up, ahead, pitch)
    right, down = _turned(right, down, roll)
    return np.column_stack([forward, right, down])


def angles_between_deg(a, b):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.sum(a * b, axis=1)))


def _ecef(lon, lat, height):
    return np.column_stack(Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True).transform(lon, lat, height))


def _turned(a, b, angle):
    return a * np.cos(angle) + b * np.sin(angle), b * np.cos(angle) - a * np.sin(angle)
