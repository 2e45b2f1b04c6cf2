"""Many files go to processes of this machine."""

import subprocess
import sys
import time

import pytest
from flights import small_flight

import wedgecal
from wedgecal.core import processes

# With no guard for `__main__`, as users write their scripts.
SCRIPT = """
import os, sys
from wedgecal.core import processes
import toy
print("started", flush=True)
ids = set(processes.in_processes(toy.process_id, range(8), 2))
print(os.getpid() not in ids)
"""
ENDLESS = """
import time
def work(path, advance):
    try:
        for _ in range(600 if path else 0):
            path.touch()
            time.sleep(advance(1) or 0.05)
    except BaseException as error:
        path.write_text(type(error).__name__)
"""


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(processes, "thread_count", lambda: 2)


@pytest.mark.parametrize(
    ("counts", "reading", "writing"),
    [([200_000] * 500, 4, 4), ([200_000] * 20, 0, 0), ([10**7] * 10, 0, 2), ([10**7] * 9 + [10**8], 0, 0)],
)
def test_how_many_are_worth_starting(monkeypatch, counts, reading, writing):
    monkeypatch.setattr(processes, "thread_count", lambda: 8)
    assert [processes.worth_starting(counts, writes=writes) for writes in (False, True)] == [reading, writing]


def test_the_files_in_hand_are_given_up_when_the_command_stops(tmp_path, monkeypatch):
    (tmp_path / "endless.py").write_text(ENDLESS)
    monkeypatch.syspath_prepend(tmp_path)
    results = processes.in_processes(__import__("endless").work, [None, tmp_path / "ended"], 2)
    next(results)
    while not (tmp_path / "ended").exists():
        time.sleep(0.05)
    results.close()
    assert (tmp_path / "ended").read_text() == "CancelledError"


def test_apply_writes_the_same_bytes(tmp_path, monkeypatch):
    flight = small_flight(tmp_path, flight={"pulse_rate": 5000}, output={"tile": 100})
    wedgecal.apply(flight.strips, flight.calibration, tmp_path / "here", **flight.options)
    monkeypatch.setattr(processes, "_FEWEST_POINTS", 0)
    monkeypatch.setattr(processes, "store", lambda *given, store=processes.store: stored.append(store(*given)))
    stored = []
    wedgecal.apply(flight.strips, flight.calibration, tmp_path / "spread", **flight.options)
    assert len(stored) == 2  # for the reading, and for the writing
    for path in flight.files:
        assert (tmp_path / "spread" / path.name).read_bytes() == (tmp_path / "here" / path.name).read_bytes()


def test_a_script_is_not_run_again(tmp_path):
    (tmp_path / "toy.py").write_text("import os\ndef process_id(task, advance):\n    return os.getpid()\n")
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["started", "True"], "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [("raise InputError('a.laz: damaged')", "a.laz: damaged"), ("os._exit(9)", "processes was ended")],
)
def test_a_failure_ends_in_one_message(tmp_path, monkeypatch, line, cause):
    name = f"failing_{len(line)}"
    (tmp_path / f"{name}.py").write_text(f"import os\nfrom wedgecal import InputError\ndef work(*_):\n    {line}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(wedgecal.WedgecalError, match=cause):
        list(processes.in_processes(__import__(name).work, range(20), 2))
