"""Time and peak memory of calibrate, check and apply as whole processes, beside laspy on the same files.

    .venv/bin/python scripts/benchmark.py [--work DIR] [--flights NAME ...]

It needs about 5 GB of disk. Flights that are already in the work folder are not simulated again.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHUNK_POINTS = 1_000_000
FLOWER = {"pattern": "flower"}
CROSS = [{"heading": 10}, {"heading": 190, **FLOWER}, {"heading": 100, **FLOWER}, {"heading": 280}]
HIGHER = [{"heading": 10, "height": 1500, "fov": 30}, {"heading": 190, "fov": 30, "rps": -150}]
EIGHT_LINES = [*CROSS, *HIGHER, {"heading": 100, "rps": -150}, {"heading": 280, "height": 700}]


def scenario(size_m: float, height_m: float, pulse_rate: float, lines: list[dict], **tables: dict) -> dict:
    flight = {"height": height_m, "pulse_rate": pulse_rate}
    return {"navigation": "survey", "site": {"size": size_m}, "flight": flight, "lines": lines, **tables}


def block(count: int, spacing_m: float) -> list[dict]:
    parallel = {"count": count, "spacing": spacing_m}
    return [{"heading": 0, **parallel}, {"heading": 90, **parallel, **FLOWER}]


FLIGHTS = {
    "base": scenario(780, 1000, 117_000, EIGHT_LINES),
    "denser": scenario(780, 1000, 1_170_000, EIGHT_LINES),
    "larger": scenario(4000, 1000, 107_000, block(8, 500)),
    "tiled": scenario(4400, 300, 15_100, block(50, 88), output={"tile": 200}),
}
# For each command: the baseline, and the most that it may take of its time.
GOALS = {"calibrate": ("read", 2.5), "check": ("read", 2.0), "apply": ("copy", 1.5)}
MOST_MEMORY_GB = 1.5


def with_laspy(strips: Path, copy_to: Path | None) -> None:
    import laspy

    for path in sorted(strips.iterdir()):
        with laspy.open(path, laz_backend=laspy.LazBackend.LazrsParallel) as reader:
            if copy_to is None:
                for _ in reader.chunk_iterator(CHUNK_POINTS):
                    pass
                continue
            copy_to.mkdir(exist_ok=True)
            with laspy.open(
                copy_to / path.name, "w", header=reader.header, laz_backend=laspy.LazBackend.LazrsParallel
            ) as writer:
                for points in reader.chunk_iterator(CHUNK_POINTS):
                    writer.write_points(points)


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds and peak gigabytes of one Python process."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            raise SystemExit(errors.read().decode())
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def simulated(name: str, work: Path) -> Path:
    flight = work / name
    if not (flight / "truth" / "points.npz").exists():
        code = f"import wedgecal; wedgecal.simulate({FLIGHTS[name]!r}, {str(flight)!r})"
        print(f"{name}: simulated in {measure('-c', code)[0]:.0f} s", flush=True)
    return flight


def run_commands(flight: Path, out: Path) -> dict[str, tuple[float, float]]:
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    strips, trajectory = flight / "strips", ("--trajectory", flight / "trajectory.out")
    control, calibration = ("--control", flight / "control.csv"), ("--calibration", out / "cal" / "calibration.toml")
    return {
        "read": measure(__file__, "--read", strips),
        "calibrate": measure("-m", "wedgecal", "calibrate", strips, *trajectory, *control, "--out", out / "cal"),
        "check": measure("-m", "wedgecal", "check", strips, *control, "--out", out / "check"),
        "copy": measure(__file__, "--read", strips, "--copy-to", out / "copy"),
        "apply": measure("-m", "wedgecal", "apply", strips, *trajectory, *calibration, "--out", out / "corrected"),
    }


def point_error_m(flight: Path, corrected: Path) -> float:
    """The 3-D RMS distance from where the true calibration puts the points, read in chunks."""
    import laspy
    import numpy as np

    with np.load(flight / "truth" / "points.npz") as truth:
        order = np.argsort(truth["gps_time"])
        time_s, ideal = truth["gps_time"][order], truth["ideal"][order]
    errors = []
    for path in corrected.iterdir():
        with laspy.open(path) as reader:
            for points in reader.chunk_iterator(CHUNK_POINTS):
                rows = np.searchsorted(time_s, points.gps_time).clip(max=len(time_s) - 1)
                found = time_s[rows] == points.gps_time
                errors.append(
                    np.stack([np.asarray(points[axis])[found] for axis in "xyz"], axis=1) - ideal[rows[found]]
                )
    return float(np.sqrt(np.mean(np.sum(np.concatenate(errors) ** 2, axis=1))))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "wedgecal-benchmark")
    parser.add_argument("--flights", nargs="+", choices=FLIGHTS, default=list(FLIGHTS))
    for hidden in ("--read", "--copy-to", "--score"):  # the parts that run as processes of their own
        parser.add_argument(hidden, type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    out = arguments.work / "out"
    if arguments.read:
        with_laspy(arguments.read, arguments.copy_to)
        return 0
    if arguments.score:
        print(f"  error of the corrected points {point_error_m(arguments.score, out / 'corrected'):.3f} m", flush=True)
        return 0

    run_commands(simulated("base", arguments.work), out)  # compiles the kernels
    print(f"--help: {min(measure('-m', 'wedgecal', '--help')[0] for _ in range(3)):.2f} s")
    missed = False
    for name in arguments.flights:
        flight = simulated(name, arguments.work)
        results = run_commands(flight, out)
        summary = json.loads((out / "cal" / "summary.json").read_text())
        inputs = summary["inputs"]
        print(
            f"{name}: {inputs['points'] / 1e6:.0f} million points, {len(summary['strips'])} strips, "
            f"{len(inputs['files'])} files"
        )
        for command, (baseline, most) in GOALS.items():
            (seconds, gigabytes), baseline_s = results[command], results[baseline][0]
            over = name != "base" and (seconds > most * baseline_s or gigabytes > MOST_MEMORY_GB)
            missed |= over
            print(
                f"  {command:<9} {seconds:5.1f} s = {seconds / baseline_s:.2f} × {baseline} ({baseline_s:.1f} s), "
                f"{gigabytes:.2f} GB{'  OVER THE GOAL' * over}"
            )
        print(
            f"  predicted error {summary['predicted_error_m']:.3f} m, {len(summary['warnings'])} warnings", flush=True
        )
        # In its own process, since a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "--work", arguments.work, "--score", flight], check=True)
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
