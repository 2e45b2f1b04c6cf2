"""Whatever a user may give where a calibration is asked for."""

from pathlib import Path

from wedgecal.feedback import Notes
from wedgecal.formats.calibration_file import read_calibration
from wedgecal.sensor.calibration import Calibration

CalibrationSource = Calibration | str | Path


def load_calibration(source: CalibrationSource, notes: Notes, unit: str | None = None) -> Calibration:
    """`unit` is the serial number to take from a certificate that holds several."""
    return source if isinstance(source, Calibration) else read_calibration(source)
