"""The explorer's widgets, and what they say."""

import math
from typing import NamedTuple

import panel as pn
from bokeh.models import PrintfTickFormatter

from xvario.models import families
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.runtime.types import Attrs


class _ShapeSlider(NamedTuple):
    """A family's shape parameter, and the value at which its slider ends."""

    name: str
    highest: float


_FAMILIES = ["Spherical", "Exponential", "Gaussian", "Matern", "Stable", "Cubic"]
_SHAPES = {"Matern": _ShapeSlider("smoothness", 5.0), "Stable": _ShapeSlider("alpha", 2.0)}
_ESTIMATORS = ["matheron", "cressie", "dowd", "genton"]
_NONE = "none"  # a widget shows None as a blank
_DIRECTIONS = {"all": _NONE, "0° (north)": 0, "45°": 45, "90° (east)": 90, "135°": 135}
_TRANSFORMS = {"none": _NONE, "log": "log", "normal score": "normal-score", "censored": "censored"}
_BOUNDS = {"normal": "normal", "k-fold": "kfold", "simulation": "simulation", "none": _NONE}
_ANISOTROPY_AZIMUTHS = [0, 45, 90, 135]  # the directions to which an anisotropy is fitted
_SLIDER_TITLES = {
    "range": "Range",
    "psill": "Partial sill",
    "nugget": "Nugget",
    "shape": "Shape",
    "ratio": "Minor over major range",
    "azimuth": "Azimuth of the major axis",
}

# The other parameters must be positive, so their sliders start at a small part of their end.
_MAY_BE_ZERO = ("psill", "nugget", "azimuth")
_END_OVER_START = 200

# Widths in pixels: of the column of controls, and of a widget that shares a row with another.
_WHOLE = 270
_HALF = 125


class Controls:
    """Holds the widgets. `settings` are named after the arguments of `Exploration.estimate`."""

    def __init__(self, variables: list[str], var: str) -> None:
        widgets = pn.widgets
        self.settings: dict[str, pn.widgets.Widget] = {
            "var": widgets.Select(label="Variable", options=variables, value=var, width=_WHOLE),
            "transform": widgets.Select(label="Transform", options=_TRANSFORMS, width=_HALF),
            "estimator": widgets.Select(label="Estimator", options=_ESTIMATORS, width=_HALF),
            "bins": widgets.IntInput(label="Bins", value=15, start=2, end=100, width=_HALF),
            "max_lag": widgets.FloatInput(
                label="Largest lag", value=None, start=0, placeholder="automatic", width=_HALF
            ),
            "direction": widgets.Select(label="Direction", options=_DIRECTIONS, width=_HALF),
            "bounds_method": widgets.Select(label="Bounds", options=_BOUNDS, width=_HALF),
        }
        self.limits = [
            widgets.FloatInput(label=f"{end} limit", value=None, placeholder="none", width=_HALF)
            for end in ("Lower", "Upper")
        ]
        self.family = widgets.Select(label="Model", options=_FAMILIES, width=_WHOLE)
        self.anisotropic = widgets.Checkbox(label="Anisotropy", width=_WHOLE)
        self.sliders = {
            name: widgets.FloatSlider(label=title, width=_WHOLE)
            for name, title in _SLIDER_TITLES.items()
        }
        self.buttons = {
            name: widgets.Button(label=name, width=76) for name in ("Fit", "Keep", "Choose")
        }
        self.step = widgets.IntSlider(start=0, end=1, show_value=False, sizing_mode="stretch_width")
        self.maps_choice = widgets.Checkbox(label="Map the winner of Choose", visible=False)

    def layout(self) -> pn.Column:
        """Arrange the side column, with the narrow widgets in rows of two."""
        variable, *other_settings = self.settings.values()
        narrow = [*other_settings, *self.limits]
        rows = [pn.Row(*narrow[start : start + 2]) for start in range(0, len(narrow), 2)]
        buttons = pn.Row(*self.buttons.values())
        return pn.Column(
            variable, *rows, self.family, self.anisotropic, *self.sliders.values(), buttons
        )

    def estimation(self) -> Attrs:
        """Read the arguments of `Exploration.estimate`, and settle those that conflict."""
        settings: Attrs = {
            name: None if widget.value == _NONE else widget.value
            for name, widget in self.settings.items()
        }
        if settings["bounds_method"] == "normal" and settings["estimator"] != "matheron":
            settings["bounds_method"] = "kfold"  # the nearest that a robust estimator has
        if settings["transform"] == "censored":
            settings["bounds_method"] = None  # a latent variogram has none
        if self.anisotropic.value:
            settings["direction"] = list(_ANISOTROPY_AZIMUTHS)
        if settings["max_lag"] == 0:
            settings["max_lag"] = None
        return settings

    def model(self) -> Model:
        """Build the model that the sliders show."""
        arguments: Attrs = {name: self.sliders[name].value for name in ("range", "psill", "nugget")}
        shape = _SHAPES.get(self.family.value)
        if shape:
            arguments[shape.name] = self.sliders["shape"].value
        if self.anisotropic.value:
            arguments["anisotropy"] = Anisotropy(
                self.sliders["ratio"].value, self.sliders["azimuth"].value
            )
        return getattr(families, self.family.value)(**arguments)

    def show(self, model: CovarianceModel, lag: float, sill: float) -> None:
        """Set the sliders to a model, with room for a variogram that reaches this lag and sill."""
        parameters = model.parameters
        shape = _SHAPES.get(self.family.value)
        self._set_slider("range", model.range, end=2 * lag)
        self._set_slider("psill", model.psill, end=2 * sill)
        self._set_slider("nugget", model.nugget, end=sill)
        if shape:
            self._set_slider("shape", parameters[shape.name], end=shape.highest)
        else:
            self._set_slider("shape", 1.0, end=1.0)
        self._set_slider("ratio", parameters.get("ratio", 1.0), end=1.0)
        self._set_slider("azimuth", parameters.get("azimuth", 0.0), end=180.0)

        is_anisotropic = self.anisotropic.value
        self.sliders["shape"].visible = shape is not None
        self.sliders["ratio"].visible = is_anisotropic
        self.sliders["azimuth"].visible = is_anisotropic
        self.settings["direction"].disabled = is_anisotropic

    def _set_slider(self, name: str, value: float, end: float) -> None:
        """Put a slider at `value`, on a track that holds it, with three digits at its end."""
        end = max(value, end)
        start = 0 if name in _MAY_BE_ZERO else min(value, end / _END_OVER_START)
        decimals = max(2 - math.floor(math.log10(end)), 0)
        self.sliders[name].param.update(
            start=start,
            end=end,
            step=10.0**-decimals,
            value=value,
            format=PrintfTickFormatter(format=f"%.{decimals}f"),
        )
