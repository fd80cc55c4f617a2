"""The explorer's widgets, and what they say."""

import math

import panel as pn

from xvario.models import families
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.runtime.types import Attrs, Foreign

_FAMILIES = ["Spherical", "Exponential", "Gaussian", "Matern", "Stable", "Cubic"]
_SHAPES = {"Matern": ("smoothness", 5.0), "Stable": ("alpha", 2.0)}
_NONE = "none"  # a widget shows None as a blank
_DIRECTIONS = {"all": _NONE, "0° (north)": 0, "45°": 45, "90° (east)": 90, "135°": 135}
_TRANSFORMS = {"none": _NONE, "log": "log", "normal score": "normal-score", "censored": "censored"}
_BOUNDS = {"normal": "normal", "k-fold": "kfold", "simulation": "simulation", "none": _NONE}
_TITLES = {
    "range": "Range", "psill": "Partial sill", "nugget": "Nugget", "shape": "Shape",
    "ratio": "Minor over major range", "azimuth": "Azimuth of the major axis",
}  # fmt: skip
_WHOLE, _HALF = {"width": 270}, {"width": 125}


class Controls:
    def __init__(self, variables: list[str], var: str) -> None:
        select, widgets = pn.widgets.Select, pn.widgets
        estimators = ["matheron", "cressie", "dowd", "genton"]
        self.settings: dict[str, Foreign] = {
            "var": select(label="Variable", options=variables, value=var, **_WHOLE),
            "transform": select(label="Transform", options=_TRANSFORMS, **_HALF),
            "estimator": select(label="Estimator", options=estimators, **_HALF),
            "bins": widgets.IntInput(label="Bins", value=15, start=2, end=100, **_HALF),
            "max_lag": widgets.FloatInput(
                label="Largest lag", value=None, start=0, placeholder="automatic", **_HALF
            ),
            "direction": select(label="Direction", options=_DIRECTIONS, **_HALF),
            "bounds_method": select(label="Bounds", options=_BOUNDS, **_HALF),
        }
        self.limits = [
            widgets.FloatInput(label=f"{end} limit", value=None, placeholder="none", **_HALF)
            for end in ("Lower", "Upper")
        ]
        self.family = select(label="Model", options=_FAMILIES, **_WHOLE)
        self.anisotropic = widgets.Checkbox(label="Anisotropy", **_WHOLE)
        self.sliders = {
            name: widgets.FloatSlider(label=title, **_WHOLE) for name, title in _TITLES.items()
        }
        self.buttons = {
            name: widgets.Button(label=name, width=76) for name in ("Fit", "Keep", "Choose")
        }
        self.step = widgets.IntSlider(start=0, end=1, show_value=False, sizing_mode="stretch_width")
        self.maps_choice = widgets.Checkbox(label="Map the winner of Choose", visible=False)

    def layout(self) -> pn.Column:
        variable, *others = self.settings.values()
        halves = [*others, *self.limits]
        rows = (pn.Row(*halves[first : first + 2]) for first in range(0, len(halves), 2))
        buttons = pn.Row(*self.buttons.values())
        return pn.Column(
            variable, *rows, self.family, self.anisotropic, *self.sliders.values(), buttons
        )

    def estimation(self) -> Attrs:
        shown = {name: widget.value for name, widget in self.settings.items()}
        settings: Attrs = {name: None if v == _NONE else v for name, v in shown.items()}
        if settings["bounds_method"] == "normal" and settings["estimator"] != "matheron":
            settings["bounds_method"] = "kfold"  # the nearest that a robust estimator has
        if settings["transform"] == "censored":
            settings["bounds_method"] = None  # a latent variogram has none
        if self.anisotropic.value:
            settings["direction"] = [0, 45, 90, 135]
        return settings | {"max_lag": settings["max_lag"] or None}

    def model(self) -> Model:
        """As the sliders show it."""
        values: Attrs = {name: self.sliders[name].value for name in ("range", "psill", "nugget")}
        if self.family.value in _SHAPES:
            values[_SHAPES[self.family.value][0]] = self.sliders["shape"].value
        if self.anisotropic.value:
            ratio, azimuth = (self.sliders[name].value for name in ("ratio", "azimuth"))
            values["anisotropy"] = Anisotropy(ratio, azimuth)
        return getattr(families, self.family.value)(**values)

    def show(self, model: Foreign, lag: float, sill: float) -> None:
        """Set the sliders, with room for a variogram that reaches this lag and this sill."""
        shape, highest = _SHAPES.get(self.family.value, ("", 1.0))
        own = model.parameters
        spans = {
            "range": (model.range, 2 * lag), "psill": (model.psill, 2 * sill),
            "nugget": (model.nugget, sill), "shape": (own.get(shape, 1.0), highest),
            "ratio": (own.get("ratio", 1.0), 1.0), "azimuth": (own.get("azimuth", 0.0), 180.0),
        }  # fmt: skip
        for name, (value, end) in spans.items():
            end = max(value, end)
            decimals = max(2 - math.floor(math.log10(end)), 0)
            self.sliders[name].param.update(
                start=0 if name in ("psill", "nugget", "azimuth") else min(value, end / 200),
                end=end, step=10.0**-decimals, value=value,
                format=_printf(f"%.{decimals}f"),
            )  # fmt: skip
        self.sliders["shape"].visible = bool(shape)
        self.sliders["ratio"].visible = self.sliders["azimuth"].visible = self.anisotropic.value
        self.settings["direction"].disabled = self.anisotropic.value


def _printf(pattern: str) -> Foreign:
    from bokeh.models import PrintfTickFormatter

    return PrintfTickFormatter(format=pattern)
