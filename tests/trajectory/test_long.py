"""Trajectories that are too long to keep in memory. Here the limits are lowered, to make short ones so."""

import mmap
import tempfile

import numpy as np
import pytest
from flights import small_flight
from trajectories import FRAME, TRUE

import wedgecal
from wedgecal.core import spool
from wedgecal.core.feedback import Notes
from wedgecal.trajectory import binary, samples
from wedgecal.trajectory.reading import read_trajectory, sbet_records, write_trajectory_csv


def lower_the_limits(monkeypatch):
    monkeypatch.setattr(spool, "MOST_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(samples, "BLOCK_SAMPLES", 70)
    monkeypatch.setattr(binary, "_BLOCK_BYTES", 5000)


def is_on_disk(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), mmap.mmap)


@pytest.mark.parametrize("form", ["sbet", "shuffled sbet", "text"])
def test_it_reads_the_same_from_disk(tmp_path, monkeypatch, form):
    path, records = tmp_path / "nav", sbet_records(TRUE, wander_rad=0.3)
    if form == "shuffled sbet":
        records = np.random.default_rng(0).permutation(np.vstack([records, records[:5], 0 * records[:3]]))
    write_trajectory_csv(path, TRUE) if form == "text" else records.tofile(path)
    held = read_trajectory(path, FRAME, notes := Notes())
    lower_the_limits(monkeypatch)
    long = read_trajectory(path, FRAME, long_notes := Notes())
    spool.release()
    assert long_notes.sentences == notes.sentences
    for name in list(vars(held))[1:]:
        assert is_on_disk(getattr(long, name)) and not is_on_disk(getattr(held, name))
        assert np.array_equal(getattr(long, name), getattr(held, name))


def test_apply_gives_the_same_from_disk(tmp_path, monkeypatch):
    flight = small_flight(tmp_path, flight={"pulse_rate": 5000})
    wedgecal.apply(flight.strips, flight.calibration, tmp_path / "held", **flight.options)
    monkeypatch.setattr(spool, "MOST_BYTES_IN_MEMORY", 1000)
    wedgecal.apply(flight.strips, flight.calibration, tmp_path / "long", **flight.options)
    for path in flight.files:
        assert (tmp_path / "long" / path.name).read_bytes() == (tmp_path / "held" / path.name).read_bytes()


def test_what_is_set_aside_stays_the_same(monkeypatch):
    content = [{"beams": np.arange(900.0).reshape(3, -1), "flags": np.arange(7, dtype=np.uint8), "kind": "circle"}]
    assert spool.set_aside(content) is content
    lower_the_limits(monkeypatch)
    aside = spool.set_aside(content)
    spool.release()
    np.testing.assert_equal(aside, content)
    assert is_on_disk(aside[0]["beams"]) and is_on_disk(aside[0]["flags"])
    monkeypatch.setattr(tempfile, "tempdir", "/no/such/folder")
    assert spool.set_aside(content) is content


def test_calibrate_gives_the_same_from_disk(tmp_path, monkeypatch):
    flight = small_flight(
        tmp_path, flight={"pulse_rate": 5000}, lines=[{"heading": 0}, {"heading": 90, "pattern": "flower"}]
    )
    held = wedgecal.calibrate(flight.strips, **flight.options)
    monkeypatch.setattr(spool, "MOST_BYTES_IN_MEMORY", 1000)
    assert wedgecal.calibrate(flight.strips, **flight.options).calibration.values == held.calibration.values


def test_a_temporary_folder_that_fails_is_named(tmp_path, monkeypatch):
    lower_the_limits(monkeypatch)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    sbet_records(TRUE).tofile(tmp_path / "nav")
    with pytest.raises(wedgecal.WedgecalError, match=r"gone: a long flight.*TMPDIR"):
        read_trajectory(tmp_path / "nav", FRAME, Notes())
