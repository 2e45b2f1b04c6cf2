"""wedgecal demo"""

from pathlib import Path
from typing import Any

import wedgecal
from wedgecal.cli.options import OutFolder


def demo(out: OutFolder = Path("wedgecal-demo")) -> None:
    """Simulate a miscalibrated flight, then calibrate, correct and check it."""
    result = wedgecal.demo(out)
    checks = [_checked_m(each.accuracy) for each in (result.check_before, result.check_after)]
    rows = {
        "Error against the truth (3-D RMS)": (result.error_before_m, result.error_after_m),
        "Heights between strips (worst RMS)": (checks[0][0], checks[1][0]),
        "Heights at checkpoints (RMS)": (checks[0][1], checks[1][1]),
    }
    print(f"\n{f'{result.flight.points:,} points in {len(result.flight.files)} strips':<36}{'before':>10}{'after':>10}")
    for name, (before_m, after_m) in rows.items():
        print(f"{name:<36}{before_m:>8.3f} m{after_m:>8.3f} m")
    print(f"Without the truth, calibrate predicted an error of {result.calibration.predicted_error_m:.3f} m.\n")
    for name, path in result.outputs.items():
        print(f"{name:<20}{path}")


def _checked_m(accuracy: dict[str, Any]) -> tuple[float, float]:
    return max(pair["rms"] for pair in accuracy["strip_pairs"]), accuracy["checkpoints"]["rms"]
