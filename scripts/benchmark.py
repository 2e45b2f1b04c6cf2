"""Time and peak memory of calibrate, check and apply as whole processes, beside laspy on the same files.

    .venv/bin/python scripts/benchmark.py [--work DIR] [--flights NAME ...] [--trials NAME ...] [--repeats N]

It needs about 10 GB of disk. Flights that are already in the work folder are not simulated again.
"""

import argparse
import compileall
import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

CHUNK_POINTS = 1_000_000
ENVIRONMENT = dict(os.environ)  # a local cluster later writes its workers' settings there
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
    "tenfold": scenario(780, 1000, 117_000, 10 * EIGHT_LINES),
}
BASELINES = {"calibrate": "read", "check": "read", "apply": "copy"}
# The most that each command may take of its baseline's time: on a large flight, and on the base flight.
GOALS, SMALL_GOALS = {"calibrate": 1.5, "check": 1.5, "apply": 1.25}, {"calibrate": 3.0, "check": 3.0}
MOST_MEMORY_GB, MOST_ON_CLUSTER = 1.2, 1.2


class Cost(NamedTuple):
    seconds: float
    cpu_s: float
    gigabytes: float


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


def measure(*arguments: object, **environment: str) -> Cost:
    """Of one Python process and its children. Their memory is added up ten times a second."""
    start, totals, finished = time.perf_counter(), [0], threading.Event()

    def watch(parent: psutil.Process) -> None:
        while not finished.wait(0.1):
            with suppress(psutil.Error):
                totals.append(sum(each.memory_info().rss for each in (parent, *parent.children(recursive=True))))

    with tempfile.TemporaryFile() as errors:
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, env=ENVIRONMENT | environment)
        threading.Thread(target=watch, args=[psutil.Process(process.pid)]).start()
        _, status, usage = os.wait4(process.pid, 0)
        finished.set()
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            raise SystemExit(errors.read().decode())
    most = max(*totals, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, most / 1e9)


def simulated(name: str, work: Path) -> Path:
    flight = work / name
    if not (flight / "truth" / "points.npz").exists():
        code = f"import wedgecal; wedgecal.simulate({FLIGHTS[name]!r}, {str(flight)!r})"
        print(f"{name}: simulated in {measure('-c', code).seconds:.0f} s", flush=True)
    return flight


def commands(flight: Path, out: Path, strips: Path | None = None, trajectory: Path | None = None) -> dict[str, tuple]:
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    strips, track = strips or flight / "strips", ("--trajectory", trajectory or flight / "trajectory.out")
    control, calibration = ("--control", flight / "control.csv"), ("--calibration", out / "cal" / "calibration.toml")
    return {
        "read": (__file__, "--read", strips),
        "calibrate": ("-m", "wedgecal", "calibrate", strips, *track, *control, "--out", out / "cal"),
        "check": ("-m", "wedgecal", "check", strips, *control, "--out", out / "check"),
        "copy": (__file__, "--read", strips, "--copy-to", out / "copy"),
        "apply": ("-m", "wedgecal", "apply", strips, *track, *calibration, "--out", out / "corrected"),
    }


def run_own(steps: dict[str, tuple], names: Iterable[str] = BASELINES) -> dict[str, Cost]:
    return {name: measure(*steps[name]) for name in names}


def beside_laspy(name: str, work: Path, repeats: int) -> bool:
    """Whether every goal is met, by the medians of so many runs."""
    flight, out, met = simulated(name, work), work / "out", True
    runs = [{step: measure(*line) for step, line in commands(flight, out).items()} for _ in range(repeats)]
    costs = {step: Cost(*map(statistics.median, zip(*(run[step] for run in runs), strict=True))) for step in runs[0]}
    summary = json.loads((out / "cal" / "summary.json").read_text())
    inputs = summary["inputs"]
    print(f"{name}: {inputs['points'] / 1e6:.0f} million points, {len(summary['strips'])} strips, ", end="")
    print(f"{len(inputs['files'])} files")
    for command, baseline in BASELINES.items():
        cost, ratio = costs[command], costs[command].seconds / costs[baseline].seconds
        over = ratio > (SMALL_GOALS if name == "base" else GOALS).get(command, ratio) or cost.gigabytes > MOST_MEMORY_GB
        met &= not over
        print(
            f"  {command:<9} {cost.seconds:5.1f} s = {ratio:.2f} × {baseline} ({costs[baseline].seconds:.1f} s), "
            f"{cost.cpu_s:.1f} s of CPU, {cost.gigabytes:.2f} GB{'  OVER THE GOAL' * over}"
        )
    print(f"  predicted error {summary['predicted_error_m']:.3f} m, {len(summary['warnings'])} warnings", flush=True)
    # In its own process, since a child's peak memory starts from its parent's.
    subprocess.run([sys.executable, __file__, "--work", work, "--score", flight], check=True)
    return met


def first_run(work: Path) -> bool:
    print("first run, each with no kernel compiled:")
    steps = commands(simulated("base", work), work / "out")
    for name in BASELINES:
        with tempfile.TemporaryDirectory() as empty:
            print(f"  {name:<9} {measure(*steps[name], NUMBA_CACHE_DIR=empty).seconds:5.1f} s", flush=True)
    return True


def ten_hours(work: Path) -> bool:
    flight, long = simulated("base", work), work / "ten-hours.out"
    if not long.exists():
        subprocess.run([sys.executable, __file__, "--work", work, "--lengthen", flight / "trajectory.out"], check=True)
    names = ("calibrate", "apply")
    own, longer = (run_own(commands(flight, work / "out", trajectory=path), names=names) for path in (None, long))
    print("base with its own trajectory, and with ten hours at 200 Hz:")
    for name in names:
        print(
            f"  {name:<9} " + "; ".join(f"{c.seconds:.1f} s, {c.gigabytes:.2f} GB" for c in (own[name], longer[name]))
        )
    return all(cost.gigabytes <= MOST_MEMORY_GB for cost in longer.values())


def on_cluster(work: Path) -> bool:
    flight, huge, met = simulated("denser", work), work / "one-file", True
    if not huge.exists():
        subprocess.run([sys.executable, __file__, "--work", work, "--merge", flight / "strips"], check=True)
    for title, strips in (("denser", None), ("denser as one file", huge)):
        print(f"{title}, here and on two Dask workers:")
        here, there = (commands(flight, work / out, strips) for out in ("out", "out-cluster"))
        for name in BASELINES:  # each pair in turn, since a shared machine's speed drifts
            local = measure(*here[name])
            with two_workers() as address:
                spread = measure(*there[name], "--scheduler", address)
            ratio = spread.seconds / local.seconds
            met &= ratio <= MOST_ON_CLUSTER
            over = "  OVER THE GOAL" * (ratio > MOST_ON_CLUSTER)
            print(f"  {name:<9} {local.seconds:5.1f} s, {spread.seconds:5.1f} s = {ratio:.2f} ×{over}", flush=True)
    return met


@contextmanager
def two_workers() -> Iterator[str]:
    """Each with half of the cores."""
    from distributed import LocalCluster

    cores = dict.fromkeys(("NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"), str(max((os.cpu_count() or 2) // 2, 1)))
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, env=cores
    ) as cluster:
        yield cluster.scheduler_address


def lengthen(sbet: Path, long: Path) -> None:
    """The aircraft waits at its last place until ten hours are full."""
    import numpy as np

    records = np.fromfile(sbet).reshape(-1, 17)
    with long.open("wb") as stream:
        records.tofile(stream)
        for minute in range(600 - len(records) // 12_000):
            more = np.tile(records[-1], (12_000, 1))
            more[:, 0] += 60 * (minute + 1) + np.arange(12_000) / 200
            more.tofile(stream)


def merge(strips: Path, folder: Path) -> None:
    import laspy

    folder.mkdir()
    paths = sorted(strips.iterdir())
    with laspy.open(paths[0]) as first, laspy.open(folder / "all.laz", "w", header=first.header) as writer:
        for path in paths:
            with laspy.open(path) as reader:
                for points in reader.chunk_iterator(CHUNK_POINTS):
                    writer.write_points(points)


def point_error_m(flight: Path, corrected: Path) -> float:
    """The 3-D RMS distance from where the true calibration puts the points, read in chunks."""
    import laspy
    import numpy as np

    with np.load(flight / "truth" / "points.npz") as truth:
        order = np.argsort(truth["gps_time"])
        time_s, ideal = truth["gps_time"][order], truth["ideal"][order]
    errors = []
    paths = sorted(corrected.iterdir())
    for path in paths[:: 1 + len(paths) // 50]:
        with laspy.open(path) as reader:
            for points in reader.chunk_iterator(CHUNK_POINTS):
                rows = np.searchsorted(time_s, points.gps_time).clip(max=len(time_s) - 1)
                found = time_s[rows] == points.gps_time
                errors.append(
                    np.stack([np.asarray(points[axis])[found] for axis in "xyz"], axis=1) - ideal[rows[found]]
                )
    return float(np.sqrt(np.mean(np.sum(np.concatenate(errors) ** 2, axis=1))))


TRIALS = {"first-run": first_run, "ten-hours": ten_hours, "cluster": on_cluster}


def run_all(work: Path, flights: Sequence[str], trials: Sequence[str], repeats: int) -> bool:
    package = importlib.util.find_spec("wedgecal")
    assert package and package.origin
    compileall.compile_dir(Path(package.origin).parent, quiet=1)  # as pip does
    run_own(commands(simulated("base", work), work / "out"))  # compiles the kernels
    print(f"--help: {min(measure('-m', 'wedgecal', '--help').seconds for _ in range(3)):.2f} s")
    return all([*(beside_laspy(name, work, repeats) for name in flights), *(TRIALS[name](work) for name in trials)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "wedgecal-benchmark")
    parser.add_argument("--flights", nargs="*", choices=FLIGHTS, default=list(FLIGHTS))
    parser.add_argument("--trials", nargs="*", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--repeats", type=int, default=1)
    for hidden in ("--read", "--copy-to", "--score", "--lengthen", "--merge"):  # these run as processes of their own
        parser.add_argument(hidden, type=Path, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.read:
        with_laspy(asked.read, asked.copy_to)
    elif asked.lengthen:
        lengthen(asked.lengthen, asked.work / "ten-hours.out")
    elif asked.merge:
        merge(asked.merge, asked.work / "one-file")
    elif asked.score:
        print(f"  error of the corrected points {point_error_m(asked.score, asked.work / 'out' / 'corrected'):.3f} m")
    else:
        return int(not run_all(asked.work, asked.flights, asked.trials, asked.repeats))
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
