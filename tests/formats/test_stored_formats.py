"""The files in tests/samples stand for those that users have. They must open for ever, and are never rewritten."""

from pathlib import Path

import numpy as np
import pytest

import wedgecal
from wedgecal.formats.adjustments import read_adjustments
from wedgecal.formats.las import open_las
from wedgecal.formats.record import read_record

SAMPLES = Path(__file__).parents[1] / "samples"
ADJUSTMENTS, RECORD = SAMPLES / "adjustments-format-1.csv", SAMPLES / "record-format-1.las"


def assert_are_the_stored(adjustments):
    assert set(adjustments.knots) == {1, 7}
    midway = adjustments.for_span(391342400, 391342402, 1).at(np.array([391342401.0]))[:, 0]
    assert midway == pytest.approx([0.015, -0.015, 0.04, 0.0005, -0.0015, 0.0020075])


def test_adjustments_of_format_1():
    assert_are_the_stored(read_adjustments(ADJUSTMENTS))


def test_adjustments_through_a_spreadsheet(tmp_path):
    text = ADJUSTMENTS.read_text().replace(",", ";").replace(".", ",").replace("1,5e", "1.5e")
    (tmp_path / "a.csv").write_text(text, "utf-16")
    assert_are_the_stored(read_adjustments(tmp_path / "a.csv"))
    (tmp_path / "a.csv").write_text(text.replace("0,05", "#REF!"))
    with pytest.raises(wedgecal.InputError, match="line 3: z_m is '#REF!'"):
        read_adjustments(tmp_path / "a.csv")


def test_the_record_of_format_1():
    record = read_record(open_las(RECORD))
    assert record.calibration.values == wedgecal.Calibration({"imu.omega": -0.125, "wedge1.speed_pitch": 1.5e-6}).values
    assert record.calibration.scanner == {"apex": 20.0, "lever_arm": (0.1, 0.2, 0.3)}
    assert_are_the_stored(record.adjustments)


def test_info_knows_them():
    cloud, table = wedgecal.info([RECORD, ADJUSTMENTS]).files
    assert "with adjustments" in cloud.summary and table.kind == "adjustments"
