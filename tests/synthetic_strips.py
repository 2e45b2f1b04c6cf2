"""Strips over a made-up village, with no scanner behind them, so that every height is known in closed form."""

import laspy
import numpy as np
from pyproj import CRS

ORIGIN = np.array([500_000.0, 5_200_000.0])


def ground_m(x, y):
    return 300 + 0.03 * x - 0.02 * y


def village_m(x, y):
    """Every 40 m there is a pyramid roof, 20 m wide. The ground is open where x or y is a multiple of 40."""
    inward = 10 - np.maximum(np.abs(x % 40 - 20), np.abs(y % 40 - 20))
    return ground_m(x, y) + np.where(inward > 0, 5 + 0.6 * inward, 0)


def strip(number, heading_deg=0.0, *, size=120.0, density=6.0, noise=0.02, shift=(0, 0, 0), fore_shift=0.0):
    """Fields of a LAS file, with x and y from ORIGIN. The aft scan comes 8 s after the fore scan."""
    rng = np.random.default_rng(number)
    count = int(size**2 * density)
    x, y = rng.uniform(0, size, (2, count))
    fore = rng.integers(0, 2, count)
    along = x * np.sin(np.radians(heading_deg)) + y * np.cos(np.radians(heading_deg))
    fields = {
        "x": x + shift[0],
        "y": y + shift[1],
        "z": village_m(x, y) + rng.normal(0, noise, count) + shift[2] + fore_shift * fore,
        "gps_time": 3e8 + 600 * number + along / 60 - 8 * fore,
        "scan_direction_flag": fore,
        "point_source_id": np.full(count, number),
        "intensity": (100 + 5 * x).astype(int),
    }
    return pick(fields, np.argsort(fields["gps_time"]))


def pick(fields, rows):
    return {name: values[rows] for name, values in fields.items()}


def join(*strips):
    return {name: np.concatenate([each[name] for each in strips]) for name in strips[0]}


def write(path, fields, *, crs="EPSG:32632", place=None, scales=(0.001,) * 3, point_format=6):
    """`place` turns x, y and z into the file's coordinates."""
    x, y, z = (place or (lambda x, y, z: (x + ORIGIN[0], y + ORIGIN[1], z)))(fields["x"], fields["y"], fields["z"])
    header = laspy.LasHeader(version="1.4" if point_format >= 6 else "1.2", point_format=point_format)
    header.scales, header.offsets = scales, [round(float(np.median(values))) for values in (x, y, z)]
    if crs:
        header.add_crs(CRS(crs))
    las = laspy.LasData(header)
    las.x, las.y, las.z = x, y, z
    for name in fields.keys() & set(las.point_format.dimension_names):
        las[name] = fields[name]
    path.parent.mkdir(parents=True, exist_ok=True)
    las.write(path)
    return path


def write_all(folder, *strips, **options):
    for k, fields in enumerate(strips):
        write(folder / f"line_{k}.las", fields, **options)
    return folder


def write_survey(path, rows=None, rise=0.0):
    """Rows of id, x, y and role; by default four checkpoints on open ground."""
    rows = rows or [(f"P{x}_{y}", x, y, "check") for x in (40, 80) for y in (40, 80)]
    lines = [f"{name},{x + ORIGIN[0]},{y + ORIGIN[1]},{ground_m(x, y) + rise:.4f},{role}" for name, x, y, role in rows]
    path.write_text("\n".join(["id,x,y,z,role", *lines]) + "\n", encoding="utf-8")
    return path
