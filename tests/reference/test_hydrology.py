"""Catchments, rain gauges and radar from the field."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests.conftest import needs
from tests.reference.cases import SHARED, load

pytestmark = pytest.mark.filterwarnings("ignore:.*differ in 'elevation'")
RAIN = "rainfall_amount"


def test_runoff_is_predicted_better_than_from_centroids():
    needs(SHARED.exists(), "XVARIO_SHARED is not set")
    gauged = pytest.importorskip("geopandas").read_file(SHARED / "data/catchments_gauged.gpkg")
    found = xv.cross_validate(gauged, "runoff", model=xv.fit_likelihood(gauged, "runoff"))
    assert xr.corr(found.observed, found.prediction) > 0.79


def test_gauges_merged_with_radar():
    gauges, radar = (load(f"rain_{name}.nc") for name in ("gauges", "radar"))
    radar = radar.rename({RAIN: "radar"})
    gauges["radar"] = radar.radar.sel(
        lon=gauges.longitude, lat=gauges.latitude, method="nearest"
    ).drop_vars(["lon", "lat"])
    model = gauges.vario.estimate(RAIN, pool="time", drift="radar").vario.fit()
    options = {"model": model, "drift": "radar", "neighbors": 16, "limits": (0, None)}
    merged = gauges.vario.krige(RAIN, target=radar, **options)[RAIN]
    assert ((merged >= 0) == radar.radar.notnull()).all()
    assert gauges.vario.cross_validate(RAIN, **options).vario.summary().rmse <= 0.95


def test_the_probability_of_rain_at_withheld_gauges_is_reliable():
    gauges = load("rain_gauges_8d.nc").isel(time=slice(None, None, 3))
    known, withheld = gauges.isel(id=np.arange(319) % 5 > 0), gauges.isel(id=slice(0, None, 5))
    model = known.vario.estimate(RAIN, pool="time", transform="censored").vario.fit()
    options = {"model": model, "target": withheld, "transform": "censored"}
    chance = known.vario.krige(RAIN, **options, exceedance=0)[f"{RAIN}_exceedance"][0]
    is_wet = (withheld[RAIN] > 0).where(withheld[RAIN].notnull())
    for low, high in [(0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1.1)]:
        assert abs((chance - is_wet).where((chance >= low) & (chance < high)).mean()) < 0.06
    members = known.vario.simulate(RAIN, **options, members=2, seed=0)[RAIN]
    assert members.min() == 0
    assert abs(((members > 0) - is_wet).where(is_wet.any("id")).mean()) < 0.03
