"""Layers of LAZ 1.4 that are copied or skipped, against a full decoding by LASzip and by lazrs."""

from unittest.mock import Mock

import laspy
import numpy as np
import pytest
from las_samples import make_las

from wedgecal.core.feedback import Notes
from wedgecal.lidar.las import layers, records
from wedgecal.lidar.las.files import open_las, read_points
from wedgecal.lidar.las.moved_points import Shift
from wedgecal.lidar.las.writer import rewrite_las

BACKENDS = laspy.LazBackend.Laszip, laspy.LazBackend.Lazrs
COUNT = 110_000  # two whole chunks and a part of one


def mixed(folder, point_format, backend=BACKENDS[1], count=COUNT):
    """Returns, channels and repeated times, since the copied layers are coded by those."""
    random = np.random.default_rng(0)
    most = {"scanner_channel": 4, "intensity": 60_000, "scan_angle": 999, "return_number": 4, "number_of_returns": 4}
    most |= {"width": 999} | dict.fromkeys(("red", "blue", "nir")[: (0, 2, 3)[point_format - 6]], 999)
    fields = {name: random.integers(0, limit, count) for name, limit in most.items()}
    extra = [laspy.ExtraBytesParams("width", "u2")]
    las = laspy.read(make_las(folder / "a.las", count, point_format=point_format, extra=extra, **fields))
    las.gps_time = 1000 + 1e-5 * np.cumsum(random.integers(0, 2, count))
    las.write(folder / "a.laz", laz_backend=backend)
    return folder / "a.laz"


def assert_only_moved(source, shift):
    rewrite_las(open_las(source), new := source.with_name("new.laz"), shift, b"{}", Notes())
    expected = laspy.read(source).points.array.copy()
    for axis in "XYZ":
        expected[axis] += np.rint(1000 * jolts(expected["gps_time"])).astype(np.int32)
    for backend in BACKENDS:
        assert laspy.read(new, laz_backend=backend).points.array.tobytes() == expected.tobytes()


def jolts(time_s):
    return np.rint(time_s * 1e5) % 7


def jolted(points):
    return np.tile(jolts(points.time_s), (3, 1))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("point_format", [6, 7, 8])
def test_intensity_colour_and_extra_bytes_are_copied(tmp_path, monkeypatch, point_format, backend):
    monkeypatch.setattr(records, "BATCH_POINTS", 100_000)
    monkeypatch.setattr(layers, "read_chunks", reads := Mock(wraps=records.read_chunks))
    assert_only_moved(mixed(tmp_path, point_format, backend), Shift(jolted))
    assert [call.args[-1] == records.ALL_LAYERS for call in reads.call_args_list] == [False, False]


def test_a_writer_that_coded_the_times_otherwise_is_decoded_whole(tmp_path, monkeypatch):
    def coded_otherwise(layout, stream, chunk, stored=layers._stored):
        own = stored(layout, stream, chunk)
        return own if chunk is layout.chunks[0] else own._replace(layers=[b"other"] * len(own.layers))

    source = mixed(tmp_path, 7)
    monkeypatch.setattr(records, "BATCH_POINTS", 50_000)
    monkeypatch.setattr(layers, "_stored", coded_otherwise)
    assert_only_moved(source, Shift(jolted))


def test_a_shift_that_needs_the_intensity_gets_it(tmp_path):
    source, seen = mixed(tmp_path, 6, count=500), []
    assert_only_moved(source, Shift(lambda points: seen.append(points.intensity) or jolted(points), True))
    np.testing.assert_array_equal(seen[0], laspy.read(source).intensity)


def test_few_angles_are_right_or_unknown(tmp_path):
    file = open_las(source := mixed(tmp_path, 6))
    (few,), (every,) = (read_points(file, scan_angle=True, few_angles=each) for each in (True, False))
    np.testing.assert_allclose(few.scan_angle_deg[:50_000], 0.006 * laspy.read(source).scan_angle[:50_000], 1e-6)
    assert np.isnan(few.scan_angle_deg[50_000:]).all()
    for name in ("xyz", "time_s", "flags", "source_id"):
        np.testing.assert_array_equal(getattr(few, name), getattr(every, name))
