"""Finding, opening and reading LAS and LAZ files."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from pyproj import CRS

from wedgecal.core.errors import InputError
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.io.source import open_input
from wedgecal.lidar.las.crs import read_crs
from wedgecal.lidar.las.layout import Layout, damaged, read_layout
from wedgecal.lidar.las.records import ANGLE_STEP_DEG, NO_ANGLE, chunk_rows, layers_for, read_records, unpack
from wedgecal.lidar.points import Points

RECORD_USER = "wedgecal"
PART_POINTS = 5_000_000  # seconds of work, beside which a task's own cost is small
_MAX_CRS_BYTES = 1 << 20  # a CRS takes a few kilobytes, so a larger record is damaged, and is not read
_CRS_RECORDS = (
    ("LASF_Projection", 2112),
    ("liblas", 2112),
    ("LASF_Projection", 34735),
    ("LASF_Projection", 34736),
    ("LASF_Projection", 34737),
)

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class LasFile:
    """What a file's header and records say. `mins` and `maxs` are the header's claim, which may be wrong."""

    path: Path
    point_count: int
    version: str  # such as "1.4"
    point_format: int
    compressed: bool
    scales: Triple
    offsets: Triple
    mins: Triple
    maxs: Triple
    has_time: bool
    is_copc: bool
    crs: CRS | None  # as stated, so perhaps compound
    crs_problem: str | None  # why a CRS that is present cannot be used
    z_unit_m: float | None
    record: bytes | None  # what `apply` left in the file
    xy_unit_m: float | None = None  # also known where the file names a unit but no CRS
    claims_standard_time: bool = False  # the header's bit, which often lies


@dataclass(frozen=True)
class FilePart:
    file: LasFile
    rows: range

    @property
    def point_count(self) -> int:
        return len(self.rows)


def find_las_files(paths: Iterable[str | Path]) -> list[Path]:
    """The files named, and the LAS and LAZ files directly inside the folders named. Each once, sorted."""
    found: dict[object, Path] = {}
    for path in map(Path, paths):
        try:
            for file in _files_in(path) if path.is_dir() else [path]:
                status = file.stat()
                found.setdefault((status.st_dev, status.st_ino) if status.st_ino else file.resolve(), file)
        except FileNotFoundError as error:
            raise InputError(f"{error.filename}: there is no such file or folder. Check the path.") from None
        except OSError as error:
            raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from None
    if not found:
        raise InputError("No strips were given. Name LAS or LAZ files, or a folder that holds them.")
    return sorted(found.values())


def is_las(path: str | Path) -> bool:
    """Whether a file starts as LAS and LAZ do, whatever its name."""
    with open_input(Path(path)) as stream:
        return stream.read(4) == b"LASF"


def open_las(path: str | Path) -> LasFile:
    """Read and check a file's header and records, but not its points."""
    layout = read_layout(Path(path))
    with open_input(layout.path) as stream:
        own = [vlr.payload(stream) for vlr in layout.vlrs if vlr.user == RECORD_USER]
        crs_records = {
            record.key: record.payload(stream)
            for record in layout.vlrs + layout.evlrs
            if record.key in _CRS_RECORDS and 0 < record.end - record.payload_start < _MAX_CRS_BYTES
        }
    stated = read_crs(*(crs_records.get(key, b"") for key in _CRS_RECORDS), bool(layout.global_encoding & 16))
    bounds = struct.unpack_from("<6d", layout.header, 179)
    return LasFile(
        path=layout.path,
        point_count=layout.point_count,
        version=f"1.{layout.minor_version}",
        point_format=layout.point_format,
        compressed=layout.laszip is not None,
        scales=layout.scales,
        offsets=layout.offsets,
        mins=bounds[1::2],
        maxs=bounds[0::2],
        has_time=layout.point_format not in (0, 2),
        is_copc=any(vlr.user == "copc" for vlr in layout.vlrs),
        crs=stated.crs,
        crs_problem=stated.problem,
        z_unit_m=stated.z_unit_m,
        record=b"".join(own) if own else None,
        xy_unit_m=stated.xy_unit_m,
        claims_standard_time=bool(layout.global_encoding & 1),
    )


def read_points(
    file: LasFile,
    *,
    scan_angle: bool = False,
    intensity: bool = False,
    share: float | Sequence[float] = 1.0,
    rows: range | None = None,
    few_angles: bool = False,
) -> Iterator[Points]:
    """The points in their order, about a million at a time. `rows` are those of a `FilePart`.

    With `share` below 1, only that share of each run of about 50,000 points is decoded, from the run's start. Several
    shares are taken in turn. With `few_angles`, most scan angles may be NaN, where that saves time.
    """
    shares = [min(each, 1.0) for each in (share if isinstance(share, Sequence) else [share])]
    if not all(each > 0 for each in shares):
        raise ValueError(f"share is {share}, but must be above 0")
    layout, layers = layout_of(file), layers_for(scan_angle=scan_angle, intensity=intensity)
    for records in read_records(layout, layers, shares, rows, few_angles=few_angles):
        points = unpack(layout, records, scan_angle=scan_angle, intensity=intensity)
        if few_angles and (angles_deg := points.scan_angle_deg) is not None:
            np.putmask(angles_deg, angles_deg == np.float32(ANGLE_STEP_DEG * NO_ANGLE), np.nan)
        yield points


def in_parts(files: Iterable[LasFile]) -> list[FilePart]:
    """Large files are cut between their chunks, so that a cluster's workers can share them."""
    parts = []
    for file in files:
        cuts = [0]
        for rows in chunk_rows(layout_of(file)) if file.point_count > 2 * PART_POINTS else ():
            if min(rows.start - cuts[-1], 2 * (file.point_count - rows.start)) >= PART_POINTS:
                cuts.append(rows.start)
        parts += [FilePart(file, range(*ends)) for ends in pairwise([*cuts, file.point_count])]
    return parts


def bounding_area_m2(files: Sequence[LasFile], frame: MapFrame) -> float:
    """By the headers, which a corridor or one stray point makes overstate it. Infinite where they say nothing."""
    corners = np.array([corner[:2] for file in files for corner in (file.mins, file.maxs)])
    with np.errstate(all="ignore"):
        area_m2 = float(np.prod(np.ptp(corners, axis=0) * frame.metres_per_unit[:2]))
    return area_m2 if area_m2 > 0 else np.inf


def layout_of(file: LasFile) -> Layout:
    layout = read_layout(file.path)
    if (layout.point_count, layout.scales, layout.offsets) != (file.point_count, file.scales, file.offsets):
        raise damaged(file.path, "it has changed since it was opened")
    return layout


def _has_las_name(path: Path) -> bool:
    return path.suffix.lower() in (".las", ".laz") and not path.name.startswith(".")


def _files_in(folder: Path) -> list[Path]:
    entries = sorted(folder.iterdir())
    if files := [entry for entry in entries if _has_las_name(entry) and not entry.is_dir()]:
        return files
    nested = (file for pattern in ("*/*", "*/*/*") for file in folder.glob(pattern) if _has_las_name(file))
    if (example := next(nested, None)) is not None:
        raise InputError(
            f"{folder}: only its subfolders hold LAS or LAZ files, and those are not searched. "
            f"Name the ones that you mean, such as {example.parent}."
        )
    raise InputError(f"{folder}: this folder holds no LAS or LAZ files. Name the folder of the strips.")
