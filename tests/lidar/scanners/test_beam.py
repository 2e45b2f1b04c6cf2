import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wedgecal import read_calibration
from wedgecal.core.arrays import wrap_rad
from wedgecal.lidar.scanners.beam import beams_body
from wedgecal.lidar.scanners.calibration import Scanner
from wedgecal.lidar.scanners.cone import half_angles_rad, widest_fov_deg, with_widest_fov
from wedgecal.lidar.scanners.gradients import beam_jacobians
from wedgecal.lidar.scanners.inverse import Trust, encoder_angles_rad
from wedgecal.lidar.scanners.optics import make_optics
from wedgecal.lidar.scanners.parameters import CERTIFICATE, ZERO, as_vector

FACES = st.tuples(*[st.sampled_from(["entry", "exit"])] * 2)
DESIGNS = st.builds(Scanner, apex=st.floats(10, 20), index=st.floats(1.4, 1.6), slanted=FACES)
SEEDS = st.integers(0, 2**32 - 1)


def test_reference_vectors(data):
    rows = list(csv.DictReader((data / "beam" / "vectors.csv").read_text().splitlines()))
    assert len({row["unit"] for row in rows}) == 4
    for row in rows:
        unit = data / "beam" / f"unit-{row['unit'][-4:]}.toml"
        values = ZERO if row["unit"] == "nominal" else as_vector(read_calibration(unit).values)
        psi_rad = np.radians([[float(row["psi0"])], [float(row["psi1"])]])
        beam = beams_body(make_optics(values, Scanner(), float(row["rps1"])), psi_rad)
        assert beam[:, 0] == pytest.approx([float(row[axis]) for axis in "xyz"], abs=1e-10)


@pytest.mark.parametrize(
    ("name", "index", "slanted", "start_deg"),
    [("mid70", 1.8144, ("entry", "exit"), 180), ("mid40", 1.5089, ("exit", "entry"), 0)],
)
def test_livox_patterns(data, name, index, slanted, start_deg):
    azimuth, elevation = np.load(data / "beam" / f"livox-{name}.npy").astype(float).T
    theirs = np.stack([np.cos(elevation) * np.sin(azimuth), np.sin(elevation), np.cos(elevation) * np.cos(azimuth)])
    time_s = np.arange(1, len(azimuth) + 1) / 1e5
    psi_rad = np.radians(start_deg + 6.0 * np.array([[7294], [-4664]]) * time_s)
    ours = beams_body(make_optics(ZERO, Scanner(18.0, index, slanted)), psi_rad)
    assert np.degrees(np.linalg.norm(ours - theirs, axis=0)).max() < 2e-5


def test_default_design_has_the_stated_fields_of_view():
    assert widest_fov_deg(Scanner()) == pytest.approx(44.06, abs=0.005)
    fovs_deg = 2 * np.degrees(half_angles_rad(Scanner(), np.radians([45.02, 88.07, 120.97])))
    assert fovs_deg == pytest.approx([40, 30, 20], abs=0.005)
    assert widest_fov_deg(with_widest_fov(Scanner(), 70)) == pytest.approx(70, abs=0.002)


def test_two_wedges_in_line_are_one_prism():
    # The flat faces between them cancel, which leaves a prism of twice the apex, met at an incidence of one apex.
    apex, index = np.radians(12.0), 1.7
    inside = np.arcsin(np.sin(apex) / index)
    deviation = np.arcsin(index * np.sin(2 * apex - inside)) - apex
    assert widest_fov_deg(Scanner(12.0, index)) == pytest.approx(2 * np.degrees(deviation), abs=1e-9)


@given(DESIGNS, SEEDS)
def test_derivatives_match_finite_differences(scanner, seed):
    random = np.random.default_rng(seed)
    values, psi_rad = random.normal(size=23) * CERTIFICATE.sigmas, random.uniform(-20, 20, (2, 8))
    jacobians = beam_jacobians(make_optics(values, scanner, 120.0), psi_rad)
    for k, step in enumerate(np.diag(CERTIFICATE.sigmas * 1e-3)):
        ahead, behind = (beams_body(make_optics(values + s, scanner, 120.0), psi_rad) for s in (step, -step))
        assert pytest.approx(jacobians[:, :, k] * step[k], abs=1e-13) == (ahead - behind).T / 2


@given(DESIGNS, SEEDS)
def test_inverse_finds_the_angles_on_either_branch(scanner, seed):
    random = np.random.default_rng(seed)
    optics = make_optics(random.normal(size=23) * CERTIFICATE.sigmas, scanner, 100.0)
    phase_rad = np.radians(random.uniform(15, 160, 50)) * random.choice([-1, 1], 50)
    psi_rad = random.uniform(-4, 4, 50) + np.stack([0 * phase_rad, phase_rad])
    expected_rad = psi_rad + np.radians(random.normal(size=(2, 50)))
    expected_rad[:, np.abs(phase_rad) < 1.0] += 2.5  # as for a second channel, which looks the other way
    found_rad = encoder_angles_rad(optics, beams_body(optics, psi_rad), expected_rad, Trust(1e-7, 0.02, 0.02))
    assert np.abs(wrap_rad(found_rad - psi_rad)).max() < 1e-5


def test_inverse_leans_on_the_expected_angles_at_rim_and_centre():
    optics = make_optics(ZERO, Scanner())
    psi_rad = np.array([[1.0, 1.0], [1.0, 1.0 + np.pi]])
    beams = beams_body(optics, psi_rad) + np.array([[2e-6], [2e-6], [0]])  # rounding, outwards at the rim
    found_rad = encoder_angles_rad(optics, beams, psi_rad, Trust(2e-6, 1e-4, 1e-4))
    assert np.degrees(np.abs(found_rad - psi_rad)).max() < 0.005
