import matplotlib.pyplot as plt
import numpy as np
import pytest

import xvario as xv
from tests.models.test_models import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


def gallery():
    """One way to draw each figure."""
    soil, network, raster = (
        xv.datasets.soil_samples(),
        xv.datasets.sensor_network(),
        xv.datasets.raster(),
    )
    logs, model = np.log(soil), xv.Spherical(range=600, psill=0.45, nugget=0.05)

    def with_fit(empirical, name=None, **options):
        return empirical.vario.plot(empirical.vario.fit(name), **options)

    def candidates():
        band = logs.vario.bounds("zinc", method="simulation", replicates=50)
        return band, band.vario.sample_models(12)

    def scores():
        band, models = candidates()
        return logs.vario.score_models("zinc", models=models, bounds=band).vario.plot()

    space_time = {
        kind: lambda kind=kind: with_fit(
            network.vario.estimate(time_lags=6), "separable", kind=kind
        )
        for kind in ("contour", "surface", "marginals")
    }
    return {
        "curve": lambda: with_fit(network.vario.estimate(pool="time")),
        "directions": lambda: with_fit(
            raster.vario.estimate(direction=[15, 60, 105, 150], max_lag=600)
        ),
        "variogram map": lambda: with_fit(raster.vario.variogram_map(max_lag=500)),
        "few steps": lambda: with_fit(network.isel(time=[0, 30]).vario.estimate()),
        "hovmoller": lambda: network.vario.estimate().vario.plot(),
        "cross": lambda: with_fit(logs.vario.estimate(["zinc", "lead"])),
        "covariogram": lambda: logs.vario.estimate("zinc", estimator="covariance").vario.plot(
            model
        ),
        **space_time,
        "band": lambda: xv.plot(*candidates()),
        "scores": scores,
        "spread": lambda: (
            logs.vario.krige("zinc", model=candidates()[1], target=xv.grid(soil))
            .vario.ensemble_summary()
            .vario.plot()
        ),
        "clusters": lambda: (
            network.vario.dispersion(window=5)
            .vario.cluster_variograms("kmeans", clusters=3)
            .vario.plot()
        ),
        "kriged": lambda: soil.vario.krige(
            "zinc", model=model, target=xv.grid(soil, chunks=50), transform="log"
        ).vario.plot(),
        "simulated": lambda: logs.vario.simulate(
            "zinc", model=model, target=soil, members=3, seed=1, error_variance=0.1
        ).vario.plot(),
        "validation": lambda: logs.vario.cross_validate("zinc", model=model).vario.plot(),
        "cloud": lambda: raster.vario.plot_data(),
        "scattergram": lambda: logs.vario.plot_data("zinc", kind="scattergram"),
        "trend": lambda: network.vario.plot_data(kind="trend"),
        "pairs": lambda: soil.vario.plot_data("zinc", kind="pairs", direction=[0, 90], max_lag=250),
        "graph": lambda: soil.vario.plot_data("zinc", kind="graph", transform="log", max_lag=300),
        "spectrum": lambda: model.plot(kind="spectrum"),
        **{
            f"model {name}": SAMPLES[name].plot
            for name in ("nested", "sum-metric", "gneiting", "coregionalization", "monotone")
        },
    }


GALLERY = gallery()


@pytest.mark.parametrize("name", GALLERY)
def test_every_figure_draws_its_data(name):
    axes = [ax for ax in np.ravel(GALLERY[name]()) if ax.get_visible()]
    axes[0].figure.canvas.draw()
    assert all(ax.has_data() for ax in axes)


def test_the_variogram_shows_points_model_counts_and_units():
    empirical, model = (
        xv.datasets.sensor_network().vario.estimate(pool="time"),
        xv.Exponential(range=300),
    )
    ax = empirical.vario.plot(model)
    points, curve = ax.lines
    np.testing.assert_allclose(points.get_xydata().T, [empirical.distance, empirical.semivariance])
    np.testing.assert_allclose(
        curve.get_ydata(), model.variogram(2 * 6371 * np.sin(curve.get_xdata() / (2 * 6371)))
    )
    assert [
        bar.get_height() for bar in ax.figure.axes[0].patches
    ] == empirical.pairs.values.tolist()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lag [km]", "semivariance of pm10 [(ug m-3)^2]")


def test_names_are_not_mathematics():
    soil = xv.datasets.soil_samples(30).rename(zinc=r"$\broken{$")
    ax = soil.vario.estimate(r"$\broken{$").vario.plot(ax=plt.subplots()[1])
    ax.figure.canvas.draw()
    assert "broken" in ax.get_ylabel()


def test_too_many_dimensions_name_the_remedy():
    network = xv.datasets.sensor_network(9, 3)
    with pytest.raises(ValueError, match=r"isel\(time=0\)"):
        network.vario.krige(model=xv.Power(), target=xv.grid(network, shape=3)).vario.plot()
