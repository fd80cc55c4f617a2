import matplotlib.pyplot as plt
import numpy as np
import pytest

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(scale=30)


def drawn(ax):
    return np.asarray(ax.collections[0].get_array())


def test_projected_coordinates_land_in_their_place_on_cartopy_axes(rng):
    crs = pytest.importorskip("cartopy.crs")
    data = oracles.points(rng, 20).assign_coords(crs=((), 0, {"epsg_code": "EPSG:32632"}))
    data = data.assign_coords(
        x=(data.x + 450).assign_attrs(units="km"), y=(data.y + 5500).assign_attrs(units="km")
    )
    _, axes = plt.subplots(1, 2, subplot_kw={"projection": crs.Mercator()})
    data.vario.krige(model=MODEL, target=xv.grid(data, 10)).vario.plot(ax=axes)
    np.testing.assert_allclose(
        axes[0].get_extent(crs.PlateCarree()), [8.3, 9.7, 49.65, 50.55], atol=0.3
    )


def test_facets_share_their_colours(rng):
    found = oracles.points(rng, 20, 3).vario.krige(model=MODEL, target=xv.grid([(0, 100)] * 2, 20))
    axes = found.vario.plot(col="time", col_wrap=2, cmap="Blues", vmin=-9)
    for step, ax in enumerate(axes.flat[:3]):
        np.testing.assert_array_equal(drawn(ax), found.v[step])
        assert ax.collections[0].get_clim() == (-9, found.v.max())
    assert axes.shape == (2, 2) and not axes[1, 1].get_visible()


@pytest.mark.parametrize("members", [1, 4])
def test_kriged_members_show_their_spread_and_their_kriging_variance(rng, members):
    data = oracles.points(rng, 20, members).rename(time="member")
    found = data.vario.krige(model=MODEL, target=xv.grid(data, 20))
    expected = np.sqrt(found.v.values.var(axis=0) + found.v_variance.values[0])
    np.testing.assert_allclose(drawn(found.vario.plot()[1]), expected)


def test_a_raster_of_any_names_goes_to_geotiff(rng, tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    data = oracles.on_globe(rng, 20).rename(lon="Long", lat="Latitude")
    found = data.vario.krige(model=MODEL, target=xv.grid(data, shape=(5, 6)))
    found.v.rio.to_raster(tmp_path / "v.tif")
    with rioxarray.open_rasterio(tmp_path / "v.tif") as stored:
        assert stored.rio.crs.to_epsg() == 4326
        np.testing.assert_allclose(stored.x, found.Long)


def test_the_colour_options_of_xarray(rng):
    found = oracles.points(rng, 20).vario.krige(model=MODEL, target=xv.grid([(0, 100)] * 2, 5))
    ax = found.vario.plot(robust=True, figsize=(7, 2))[0]
    np.testing.assert_allclose(ax.collections[0].get_clim(), np.percentile(found.v, [2, 98]))
    assert ax.figure.get_size_inches().tolist() == [7, 2]
    stepped = found.vario.plot(levels=[-1, 0, 2])[0]
    assert stepped.collections[0].norm.boundaries.tolist() == [-1, 0, 2]
