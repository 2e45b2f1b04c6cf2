import numpy as np
import pytest

from wedgecal import Calibration, InputError, beam, encoder_angles, write_calibration
from wedgecal.lidar.scanners.parameters import CERTIFICATE
from wedgecal.lidar.scanners.terms import TERMS, Pulses

DESIGNS = [{}, {"apex": 18, "index": 1.8144}, {"apex": 18, "index": 1.5089, "slanted": ("exit", "entry")}]


def random_unit(seed, **scanner):
    random = np.random.default_rng(seed)
    return Calibration(
        {name: random.normal() * sigma for name, sigma in CERTIFICATE.mapping(CERTIFICATE.sigmas).items()}, scanner
    ), random


def apart_deg(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def test_beams_are_the_reference_vectors(data):
    table = np.genfromtxt(data / "beam" / "vectors.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert len(set(table["unit"])) == 4
    for unit in set(table["unit"]):
        rows = table[table["unit"] == unit]
        source = Calibration() if unit == "nominal" else data / "beam" / f"unit-{unit[-4:]}.toml"
        found = beam(source, rows["psi0"], rows["psi1"], rps=rows["rps1"])
        assert found == pytest.approx(np.column_stack([rows[axis] for axis in "xyz"]), abs=1e-10)


def test_one_angle_serves_every_row_and_a_path_is_read(tmp_path):
    write_calibration(Calibration({"imu.kappa": 90}), tmp_path / "cal.toml")
    found = beam(str(tmp_path / "cal.toml"), 0, [0, 180])
    half_rad = np.radians(44.06 / 2)
    assert found == pytest.approx(np.array([[0, np.sin(half_rad), np.cos(half_rad)], [0, 0, 1]]), abs=1e-4)
    assert beam(Calibration(), 1, 2).shape == (1, 3)
    assert beam(Calibration(), [], []).shape == (0, 3)


def test_a_speed_for_each_row_is_a_tilt_of_wedge_1():
    speeds = np.linspace(-150, 140, 30)
    found = beam(Calibration({"wedge1.speed_pitch": 2e-5}), np.full(30, 10.0), 75, rps=speeds)
    tilted = [beam(Calibration({"wedge1.mount_pitch": 2e-5 * rps**2}), 10, 75)[0] for rps in speeds]
    assert found == pytest.approx(np.array(tilted), abs=1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_the_inverse_finds_both_branches(seed):
    unit, random = random_unit(seed, **DESIGNS[seed % 3])
    psi0, phase = random.uniform(0, 360, 200), random.uniform(10, 165, 200) * np.repeat([1, -1], 100)
    beams = beam(unit, psi0, psi0 + phase, rps=-130)
    found0, found1 = encoder_angles(unit, 700 * beams, rps=-130)
    own = np.arange(200), np.repeat([0, 1], 100)
    assert apart_deg(found0[own], psi0).max() < 1e-7
    assert apart_deg(found1[own], psi0 + phase).max() < 1e-7
    assert ((found1 - found0) % 360 < 180).tolist() == [[True, False]] * 200
    for branch in (0, 1):
        assert beam(unit, found0[:, branch], found1[:, branch], rps=-130) == pytest.approx(beams, abs=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_the_inverse_holds_at_the_rim_and_the_centre(seed):
    unit, random = random_unit(seed, **DESIGNS[seed % 3])
    unit = unit if seed else Calibration()
    psi0, speeds = random.uniform(0, 360, 400), random.choice([70, 150], 400)
    phase = np.repeat([0, 180], 200) + random.uniform(-4, 4, 400) * (np.arange(400) % 10 > 0)
    beams = beam(unit, psi0, psi0 + phase, speeds)
    found0, found1 = encoder_angles(unit, beams.round(12), speeds)
    for branch in (0, 1):
        assert beam(unit, found0[:, branch], found1[:, branch], speeds) == pytest.approx(beams, abs=1e-9)


def test_what_no_setting_reaches_is_nan():
    tilts_rad = np.radians([22.02, 22.04, 60, 170])
    beams = [*np.column_stack([np.sin(tilts_rad), 0 * tilts_rad, np.cos(tilts_rad)]), [0, 0, 0], [np.nan, 0, 1]]
    for angles in encoder_angles(Calibration(), beams):
        assert np.isnan(angles).tolist() == [[False, False]] + [[True, True]] * 5
    assert np.isnan(encoder_angles(Calibration({"wedge0.alpha": 0.1}), [0, 0, 1])).all()
    assert np.isnan(beam(Calibration(), [0, np.nan, np.inf, 0], 0, [0, 0, 0, np.nan])).sum(1).tolist() == [0, 3, 3, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: beam(Calibration(), [1, 2], [1, 2, 3]), "psi0 has 2 angles and psi1 has 3"),
        (lambda: beam(Calibration(), "north", 0), "psi0 is 'north'"),
        (lambda: beam(Calibration(), 0, None), "psi1 is None"),
        (lambda: beam(Calibration(), np.zeros((2, 2)), 0), "ravel"),
        (lambda: beam(Calibration(), 0, 0, rps=(-150, -131.7)), "wedge 1's speed alone"),
        (lambda: beam({"imu.omega": 1}, 0, 0), "is not a calibration"),
        (lambda: beam("absent.toml", 0, 0), "absent.toml"),
        (lambda: beam(Calibration(scanner={"apex": 50, "index": 2}), 0, 0), "reflect the beam totally"),
        (lambda: encoder_angles(Calibration(), np.ones((3, 5))), r"shape \(3, 5\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_term_says_whether_it_needs_the_intensity(term):
    """`apply` does not decode it otherwise."""
    beams = np.array([[0.1, 0.2], [0.2, 0.1], [0.97, 0.97]])
    dark, bright = (Pulses(np.ones(2), np.array(each), np.ones((2, 2)), beams) for each in ([0, 0], [100, 900]))
    settings = np.array(term.settle(bright) if term.settle else [])
    assert term.needs_intensity == (term.basis(dark, settings) != term.basis(bright, settings)).any()
