"""Whatever a user may give where a calibration is asked for."""

from pathlib import Path

from wedgecal.feedback import Notes
from wedgecal.formats.calibration_file import read_calibration
from wedgecal.formats.certificate import is_certificate, read_certificate
from wedgecal.sensor.calibration import Calibration

CalibrationSource = Calibration | str | Path


def load_calibration(
    source: CalibrationSource, notes: Notes, unit: str | None = None, option: str = "--unit"
) -> Calibration:
    """`unit` is the serial number to take from a certificate that holds several, and `option` is how to give it."""
    if isinstance(source, Calibration):
        return source
    return read_certificate(source, notes, unit, option) if is_certificate(source) else read_calibration(source)
