import resource
import struct

import laspy
import numpy as np
import pytest
from las_samples import make_las, make_noise, patch, raw_parts

from wedgecal.core.errors import InputError, OutputError
from wedgecal.core.feedback import Notes
from wedgecal.lidar.las.files import open_las
from wedgecal.lidar.las.moved_points import Shift
from wedgecal.lidar.las.writer import rewrite_las


def rewrite(source, destination, change=None, record=b"record"):
    def shift(points):
        return None if change is None else np.array(change, float)[:, None] * np.ones(len(points))

    notes = Notes()
    rewrite_las(open_las(source), destination, Shift(shift), record, notes)
    return " ".join(notes.sentences)


def records_of(path):
    las = laspy.read(path)
    return las.points.array.view(np.uint8).reshape(len(las), las.point_format.size)


def test_every_real_point_cloud_survives(data, tmp_path):
    sources = sorted(data.glob("real/*/*.la[sz]"))
    assert {"simple1_3.las", "1.2-with-color.copc.laz"} <= {source.name for source in sources}
    for source in sources:
        copy = tmp_path / source.name
        notes = rewrite(source, copy)
        np.testing.assert_array_equal(records_of(copy), records_of(source))
        (vlrs, gap, evlrs), after = raw_parts(source), raw_parts(copy)
        assert after[0].pop().endswith(b"record")
        old, new = source.read_bytes(), copy.read_bytes()
        assert (old[:96], old[104:179]) == (new[:96], new[104:179])
        if open_las(source).is_copc:
            assert "plain LAZ" in notes and not open_las(copy).is_copc
            assert (after[0][1:], after[2]) == (vlrs[2:], [])
        else:
            assert after == (vlrs, gap, evlrs)
        if source.name == "simple1_3.las":
            waveforms = [content[struct.unpack_from("<Q", content, 227)[0] :] for content in (old, new)]
            assert len(waveforms[0]) == 160 and waveforms[0] == waveforms[1]
        copy.unlink()


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("point_format", range(11))
def test_only_coordinates_change(tmp_path, point_format, suffix):
    source, copy = make_noise(tmp_path / f"a.{suffix}", point_format), tmp_path / f"b.{suffix}"
    rewrite(source, copy, [0.0104, -0.0026, 1.0])
    before, after = laspy.read(source), laspy.read(copy)
    np.testing.assert_array_equal(records_of(copy)[:, 12:], records_of(source)[:, 12:])
    assert [set(after[axis] - before[axis]) for axis in "XYZ"] == [{10}, {-3}, {1000}]
    np.testing.assert_allclose([after.header.mins, after.header.maxs], [after.xyz.min(0), after.xyz.max(0)], 0, 1e-7)


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("count", [0, 200])
def test_extra_bytes_and_evlrs_stay_and_an_index_goes(tmp_path, suffix, count):
    extra = [laspy.ExtraBytesParams("width", "i2", scales=[0.1], offsets=[5.0])]
    evlrs = [laspy.VLR(user, 30, "", b"payload") for user in ("first", "LAStools", "last")]
    source = make_las(tmp_path / f"a.{suffix}", count, extra=extra, evlrs=evlrs, width=np.arange(count) * 0.1)
    copy = tmp_path / f"b.{suffix}"
    assert "spatial index" in rewrite(source, copy, [1, 1, 1])
    assert raw_parts(copy)[2] == raw_parts(source)[2][::2]
    assert open_las(copy).point_count == count
    assert laspy.read(copy).points.array["width"].tolist() == list(range(-50, count - 50))


def test_the_record_is_replaced_and_may_be_long(tmp_path):
    long = bytes(range(256)) * 600
    rewrite(make_las(tmp_path / "a.laz"), tmp_path / "b.laz", record=long)
    rewrite(tmp_path / "b.laz", tmp_path / "c.laz", record=b"short")
    assert [open_las(tmp_path / f"{name}.laz").record for name in "abc"] == [None, long, b"short"]


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_overflow_moves_the_offset(tmp_path, suffix):
    source = make_las(tmp_path / f"a.{suffix}", site=(2_147_383.0, -2_147_483.0, 0.0), offsets=(0, 0, 0))
    copy = tmp_path / f"b.{suffix}"
    assert "offset" in rewrite(source, copy, [50, -50, 1])
    after = laspy.read(copy)
    np.testing.assert_allclose(after.xyz, laspy.read(source).xyz + np.array([50, -50, 1]), 0, 1e-7)
    np.testing.assert_allclose(after.header.maxs, after.xyz.max(0), 0, 1e-7)
    assert after.header.offsets[2] == 0


def test_waveform_points_stay_compressed_where_that_is_safe(tmp_path):
    source = make_las(tmp_path / "a.laz", point_format=9, wavepacket_offset=np.arange(200) * 96)
    assert not rewrite(source, tmp_path / "b.laz", [1, 1, 1])
    assert open_las(tmp_path / "b.laz").compressed


def test_external_waveforms_are_named(tmp_path):
    assert ".wdp" in rewrite(patch(make_las(tmp_path / "a.las", point_format=9), 6, "<H", 4), tmp_path / "b.las")


def test_a_failure_leaves_nothing(tmp_path):
    source = make_las(tmp_path / "a.laz")
    with pytest.raises(ZeroDivisionError):
        rewrite_las(open_las(source), tmp_path / "b.laz", Shift(lambda points: 1 / 0), b"", Notes())
    with pytest.raises(InputError, match="not a usable number"):
        rewrite(source, tmp_path / "b.laz", [0, np.nan, 0])
    with pytest.raises(InputError, match="overwrite"):
        rewrite(source, source)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_a_file_size_limit_is_named(tmp_path, suffix):
    source = make_las(tmp_path / f"a.{suffix}", 400_000)
    rewrite(source, tmp_path / "compiled")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(OutputError, match="larger than"):
            rewrite(source, tmp_path / f"b.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(list(tmp_path.iterdir())) == 2
