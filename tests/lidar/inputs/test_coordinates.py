import re

import laspy
import numpy as np
import pytest
import rasterio
from delivery import Delivery
from pyproj import Transformer

import wedgecal
from wedgecal import InputError
from wedgecal.lidar.adjust import preparation
from wedgecal.lidar.las.files import layout_of, open_las
from wedgecal.lidar.las.layout import LAYERED

FOOT_M, US_FOOT_M = 0.3048, 1200 / 3937
UTM = "+proj=utm +zone=32 +datum=WGS84"


def keys(codes):
    entries = [(1, 1, 0, len(codes)), *((key, 0, 1, value) for key, value in codes.items())]
    return {
        "format": 1,
        "crs": None,
        "vlrs": [laspy.VLR("LASF_Projection", 34735, "", np.array(entries, "<u2").tobytes())],
    }


@pytest.mark.parametrize(("units", "unit_m"), [("ft", FOOT_M), ("us-ft", US_FOOT_M)])
def test_feet(flight, same, units, unit_m):
    same(flight.but(xyz=flight.xyz / unit_m, crs=f"{UTM} +units={units}"), "feet", unit_m=unit_m)


@pytest.mark.parametrize("said_by", ["wkt", "key", "option"])
def test_feet_for_heights_alone(flight, same, said_by):
    unit_m = np.array([1, 1, US_FOOT_M])
    stated = {"wkt": {"crs": "EPSG:32632+6360"}, "key": keys({1024: 1, 3072: 32632, 4099: 9003}), "option": {}}[said_by]
    variant = flight.but(xyz=flight.xyz / unit_m, header=stated)
    same(variant, "heights in US survey feet", unit_m=unit_m, z_unit="us-ft" if said_by == "option" else None)


@pytest.mark.parametrize("lowered_m", [0, 400])
def test_feet_that_nothing_states(flight, tmp_path, lowered_m):
    flight = flight.take(flight.line <= 2)
    xyz = (flight.xyz - [0, 0, lowered_m]) / [1, 1, FOOT_M]
    with pytest.raises(InputError, match=r"in feet.*--z-unit"):
        flight.but(xyz=xyz, height_m=flight.trajectory.height_m - lowered_m).apply(tmp_path)


def test_a_constant_geoid(flight, same):
    same(flight.but(xyz=flight.xyz - [0, 0, 47.5]), geoid=47.5)


def test_a_geoid_grid(flight, same, tmp_path):
    def undulation_m(lon, lat):
        return 47 + 10 * (lon - 11.6) - 5 * (lat - 47.4)

    nodes = undulation_m(11.05 + 0.1 * np.arange(12), 47.95 - 0.1 * np.arange(12)[:, None])
    place = rasterio.Affine(0.1, 0, 11, 0, -0.1, 48)
    with rasterio.open(tmp_path / "g.tif", "w", "GTiff", 12, 12, 1, "EPSG:4326", place, "float32") as grid:
        grid.write(nodes, 1)
    xyz = flight.xyz.copy()
    xyz[:, 2] -= undulation_m(*flight.moved_to("EPSG:4326").xyz[:, :2].T)
    same(flight.but(xyz=xyz), geoid=tmp_path / "g.tif")
    with pytest.raises(InputError, match=r"missing\.tif"):
        flight.apply(tmp_path / "again", geoid=tmp_path / "missing.tif")


@pytest.mark.parametrize("height_m", [500, 2000])
@pytest.mark.parametrize("pattern", ["circle", "flower", "mirror"])
def test_a_forgotten_geoid_is_measured(tmp_path, pattern, height_m):
    line = {"pattern": pattern, "height": height_m, "pulse_rate": 3000}
    flight = Delivery.simulate(tmp_path / "f", site={"size": 600}, lines=[line], processed_with="random")
    whole = np.rint(np.rint(flight.fields["scan_angle"] * 0.006) / 0.006).astype(np.int16)
    for geoid_m, scan_angle in ((15, 0), (-50, whole), (30, flight.fields["scan_angle"])):
        with pytest.raises(InputError, match="--geoid") as error:
            flight.but(xyz=flight.xyz - [0, 0, geoid_m], scan_angle=scan_angle).apply(tmp_path)
        assert float(re.search(r"--geoid (-?[\d.]+)", str(error.value))[1]) == pytest.approx(geoid_m, abs=1.5)


def test_in_still_air_over_a_level_field_the_scan_angles_tell(tmp_path):
    site, line = {"relief": 0, "buildings": 0, "trees": 0}, {"sway": 0, "bend": 0, "pulse_rate": 3000}
    flight = Delivery.simulate(tmp_path / "f", site=site, lines=[line])
    with pytest.raises(InputError, match=r"--geoid (29|30)\."):
        flight.but(xyz=flight.xyz - [0, 0, 30]).apply(tmp_path)


def test_a_fifth_of_the_scan_angles_tell_as_well(tmp_path, monkeypatch):
    monkeypatch.setattr(preparation, "GROUND_POINTS", 50_000)
    site, line = {"relief": 0, "buildings": 0, "trees": 0}, {"sway": 0, "bend": 0, "pulse_rate": 60_000}
    flight = wedgecal.simulate({"site": site, "lines": [line]}, tmp_path)
    assert layout_of(open_las(flight.files[0])).compressor == LAYERED
    with pytest.raises(InputError, match=r"scan angles.*--geoid -?[01]\."):
        wedgecal.calibrate(flight.strips, **flight.options | {"geoid": -30})


@pytest.mark.parametrize("vlrs", [[], [laspy.VLR("LASF_Projection", 2112, "", b"PROJCS[broken\0")]])
def test_no_usable_crs(flight, same, tmp_path, vlrs):
    variant = flight.but(crs=None, header={"vlrs": vlrs})
    with pytest.raises(InputError, match=r"--crs.*EPSG:32632"):
        variant.apply(tmp_path)
    same(variant, crs="EPSG:32632")


def test_one_file_without_a_crs(flight, same):
    same(flight.but(header={"line_02.las": {"crs": None}}), "taken from the other files")


def test_different_ones(flight, same, tmp_path):
    variant = flight.but(header={"line_02.las": {"crs": "EPSG:32633"}})
    with pytest.raises(InputError, match=r"zone 32N.*zone 33N.*--crs"):
        variant.apply(tmp_path)
    same(variant, "in place of", crs="EPSG:32632")


def test_a_wrong_one_puts_the_trajectory_far_off(flight, tmp_path):
    with pytest.raises(InputError, match=r"45\d km from its points.*--crs"):
        flight.but(crs="EPSG:32633").apply(tmp_path)


def test_geographic(flight, clean, tmp_path):
    variant = flight.moved_to("EPSG:4326").but(header={"scales": [1e-8, 1e-8, 0.001]})
    shift, warnings = variant.apply(tmp_path)
    back = Transformer.from_crs(4326, 32632, always_xy=True).transform(*(variant.xyz + shift).T)
    assert np.abs(np.transpose(back) - flight.xyz - clean).max() < 0.01
    assert len(warnings) == 1 and "longitude and latitude" in warnings[0]
