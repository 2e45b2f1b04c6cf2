"""LAS 1.5 as LASzip 3.5 compresses it, with items of version 4."""

import sys

import laspy
import numpy as np
import pytest
from las_samples import make_las, patch

from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes
from wedgecal.lidar.las import records
from wedgecal.lidar.las.files import layout_of, open_las, read_points
from wedgecal.lidar.las.moved_points import Shift
from wedgecal.lidar.las.writer import rewrite_las

LASZIP = laspy.LazBackend.Laszip


def compressed(folder, count=300, point_format=6, **more):
    random = np.random.default_rng(0)
    fields = {"scanner_channel": 4, "intensity": 999, "point_source_id": 3, "classification": 40, "scan_angle": 999}
    fields |= {"red": 999} if point_format in (7, 8, 10) else {}
    fields = {name: random.integers(0, most, count) for name, most in (fields | more.pop("also", {})).items()}
    las = laspy.read(make_las(folder / "a.las", count, point_format=point_format, version="1.5", **fields, **more))
    las.write(folder / "a.laz", laz_backend=LASZIP)
    assert layout_of(open_las(folder / "a.laz")).is_version_4
    return folder / "a.las", folder / "a.laz"


@pytest.mark.parametrize("point_format", range(6, 11))
def test_it_is_read_and_corrected_into_a_file_that_both_libraries_read(tmp_path, point_format):
    extra = {"extra": [laspy.ExtraBytesParams("width", "u2")], "also": {"width": 999}}
    plain, packed = compressed(tmp_path, point_format=point_format, **extra)
    rewrite_las(open_las(packed), tmp_path / "new.laz", Shift(lambda points: np.ones((3, len(points)))), b"{}", Notes())
    expected = laspy.read(plain).points.array.copy()
    for axis in "XYZ":
        expected[axis] += 1000
    for backend in (LASZIP, laspy.LazBackend.Lazrs):
        assert laspy.read(tmp_path / "new.laz", laz_backend=backend).points.array.tobytes() == expected.tobytes()


@pytest.mark.parametrize(("share", "batch"), [(1, 50_000), (0.01, 50_000), (1, 20_000)])
def test_chunks_shares_and_layers_are_those_of_the_plain_file(tmp_path, monkeypatch, share, batch):
    monkeypatch.setattr(records, "BATCH_POINTS", batch)
    files = map(open_las, compressed(tmp_path, 60_000))
    plain, packed = (list(read_points(file, share=share, scan_angle=True, intensity=True)) for file in files)
    for name in ("xyz", "time_s", "source_id", "flags", "scan_angle_deg", "intensity"):
        np.testing.assert_array_equal(*(np.hstack([getattr(part, name) for part in each]) for each in (plain, packed)))


def test_what_cannot_be_read_is_not_called_damaged(tmp_path, monkeypatch):
    path = compressed(tmp_path)[1]
    monkeypatch.setitem(sys.modules, "laszip", None)
    with pytest.raises(InputError, match="pip install laszip"):
        next(read_points(open_las(path)))
    patch(path, path.read_bytes().index(b"laszip encoded") + 52 + 38, "<H", 5)
    with pytest.raises(InputError, match=r"newer than LASzip 3\.5 \(item version 5\)"):
        open_las(path)


@pytest.mark.parametrize(("beside", "named"), [("a.wdz", "in a.wdz."), ("a.wdp", "in a.wdp."), ("b", ".wdp or .wdz")])
def test_the_file_of_the_waveforms_is_named(tmp_path, beside, named):
    path = patch(make_las(tmp_path / "a.laz", point_format=9), 6, "<H", 4)
    (tmp_path / beside).touch()
    rewrite_las(open_las(path), tmp_path / "new.laz", Shift(lambda points: None), b"{}", notes := Notes())
    assert named in notes.sentences[-1]
