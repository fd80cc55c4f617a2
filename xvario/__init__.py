"""Geostatistics native to xarray and dask. Importing it adds the accessor ``.vario``."""

from typing import Any

from xvario import accessor as _accessor  # noqa: F401
from xvario import datasets
from xvario.explorer.launch import explore
from xvario.files.frames import to_geodataframe
from xvario.files.tables import open_table
from xvario.files.writing import write
from xvario.fitting.fit import fit
from xvario.fitting.likelihood import fit_likelihood
from xvario.inputs.grid import grid
from xvario.inputs.mesh import mesh_target, to_mesh
from xvario.inputs.zones import Zones
from xvario.interop.gstat import to_gstat
from xvario.interop.gstools import from_gstools, to_gstools
from xvario.interop.pykrige import to_pykrige
from xvario.interop.skgstat import from_skgstat, to_skgstat
from xvario.kriging.krige import krige
from xvario.kriging.scores import summary
from xvario.kriging.setup.collocated import Collocated
from xvario.kriging.setup.options import Block, Neighborhood
from xvario.kriging.validation import cross_validate
from xvario.kriging.weights import kriging_weights
from xvario.latent.learned import Learned
from xvario.latent.slopes import Slopes
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model, model_from_json
from xvario.models.coregionalization import Coregionalization
from xvario.models.families import (
    Circular,
    Cubic,
    Exponential,
    Gaussian,
    HyperSpherical,
    JBessel,
    Linear,
    Matern,
    Rational,
    Spherical,
    Stable,
    SuperSpherical,
    TPLExponential,
    TPLGaussian,
    TPLSimple,
    TPLStable,
)
from xvario.models.family import CovarianceModel, Shape
from xvario.models.lasting import Lasting
from xvario.models.spacetime import Gneiting, Metric, ProductSum, Separable, SpaceTimeSum, SumMetric
from xvario.models.spatial import Monotone, Nugget, Power
from xvario.plotting.data import plot_data
from xvario.plotting.dispatch import plot
from xvario.runtime.errors import XvarioWarning
from xvario.runtime.signatures import hide_annotations as _hide_annotations
from xvario.selection.assess import assess
from xvario.selection.choice import Choice
from xvario.selection.choose import choose
from xvario.selection.interpolate import interpolate
from xvario.simulation.conditional import simulate
from xvario.simulation.unconditional import incompressible_field, random_field
from xvario.transforms import fields as field_transforms
from xvario.transforms.censored import Censored
from xvario.transforms.indicators import Indicator
from xvario.transforms.normal_scores import NormalScore
from xvario.transforms.normalizers import BoxCox, Log, Manly, Modulus, YeoJohnson
from xvario.uncertainty.bounds import bounds
from xvario.uncertainty.candidates import sample_models, score_models, select_models
from xvario.uncertainty.clusters import cluster_variograms
from xvario.uncertainty.dispersion import dispersion
from xvario.uncertainty.spread import ensemble_summary
from xvario.variogram.cloud import pair_graph
from xvario.variogram.estimate import estimate, variogram_map
from xvario.variogram.estimators.catalogue import Estimator
from xvario.variogram.lags.bins import Bins
from xvario.variogram.lags.directions import Direction
from xvario.variogram.marginals import marginals
from xvario.variogram.setup.subsets import Window
from xvario.version import __version__

__all__ = [
    "Anisotropy",
    "Bins",
    "Block",
    "BoxCox",
    "Censored",
    "Choice",
    "Circular",
    "Collocated",
    "Coregionalization",
    "CovarianceModel",
    "Cubic",
    "Direction",
    "Estimator",
    "Exponential",
    "Gaussian",
    "Gneiting",
    "HyperSpherical",
    "Indicator",
    "JBessel",
    "Lasting",
    "Learned",
    "Linear",
    "Log",
    "Manly",
    "Matern",
    "Metric",
    "Model",
    "Modulus",
    "Monotone",
    "Neighborhood",
    "NormalScore",
    "Nugget",
    "Power",
    "ProductSum",
    "Rational",
    "Separable",
    "Shape",
    "Slopes",
    "SpaceTimeSum",
    "Spherical",
    "Stable",
    "SumMetric",
    "SuperSpherical",
    "TPLExponential",
    "TPLGaussian",
    "TPLSimple",
    "TPLStable",
    "Window",
    "XvarioWarning",
    "YeoJohnson",
    "Zones",
    "__version__",
    "assess",
    "bounds",
    "choose",
    "cluster_variograms",
    "cross_validate",
    "datasets",
    "dispersion",
    "ensemble_summary",
    "estimate",
    "explore",
    "field_transforms",
    "fit",
    "fit_likelihood",
    "from_gstools",
    "from_skgstat",
    "grid",
    "incompressible_field",
    "interpolate",
    "krige",
    "kriging_weights",
    "marginals",
    "mesh_target",
    "model_from_json",
    "open_table",
    "pair_graph",
    "plot",
    "plot_data",
    "random_field",
    "sample_models",
    "score_models",
    "select_models",
    "simulate",
    "summary",
    "to_geodataframe",
    "to_gstat",
    "to_gstools",
    "to_mesh",
    "to_pykrige",
    "to_skgstat",
    "variogram_map",
    "write",
]


_hide_annotations(*(globals()[name] for name in __all__))


def __getattr__(name: str) -> Any:
    """Import `KrigingRegressor` on first use, because it needs the optional scikit-learn."""
    if name == "KrigingRegressor":
        from xvario.interop.regressor import KrigingRegressor

        return KrigingRegressor
    raise AttributeError(f"module 'xvario' has no attribute {name!r}")
