"""The explorer's widgets. The page loads nothing from the internet."""

import html
import io
import math
from collections.abc import Callable

import panel as pn
import xarray as xr
from matplotlib.figure import Figure

import xvario as xv
from xvario.explorer.analysis import Analysis
from xvario.inputs.coordinates import Names
from xvario.models.base import FittedModel
from xvario.runtime.types import Array, Attrs, Foreign

_FAMILIES = ["Spherical", "Exponential", "Gaussian", "Matern", "Stable", "Cubic"]
_SHAPES = {"Matern": ("smoothness", 5.0), "Stable": ("alpha", 2.0)}
_NONE = "none"  # a widget shows None as a blank
_DIRECTIONS = {"all": _NONE, "0° (north)": 0, "45°": 45, "90° (east)": 90, "135°": 135}
_WIDTH = 250


def _figure(panels: int, width: float, draw: Callable[..., object]) -> bytes:
    figure = Figure((width, 4.2), dpi=110, layout="constrained")
    draw(figure.subplots(1, panels))
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def _picture() -> pn.pane.PNG:
    return pn.pane.PNG(sizing_mode="scale_width", max_width=1000, min_height=10)


class Explorer(pn.viewable.Viewer):
    """Display it in a notebook, or call `serve`."""

    def __init__(self, data: xr.Dataset | xr.DataArray, var: str | None, coords: Names) -> None:
        super().__init__()
        pn.extension(inline=True)
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=data.name or "value")
        self._analysis = Analysis(data, coords)
        if var is not None and var not in self._analysis.variables:
            raise ValueError(f"var={var!r} is not among {self._analysis.variables}.")
        self._quiet = False
        self._build_controls(var or self._analysis.variables[0])
        self._build_views()
        self._on_estimate()

    @property
    def model(self) -> FittedModel:
        """The model as the sliders show it."""
        return self._analysis.model

    @property
    def code(self) -> str:
        """Python that reproduces the page, for a Dataset named ``ds``."""
        return self._analysis.code

    def serve(self, port: int = 0, *, show: bool = True, threaded: bool = False) -> Foreign:
        """Serve the page to this computer alone. Port 0 takes any that is free."""
        return pn.serve(
            self,
            port=port,
            address="localhost",
            show=show,
            threaded=threaded,
            title="xvario explorer",
        )

    def _build_controls(self, var: str) -> None:
        widgets, size = pn.widgets, {"width": _WIDTH}
        self._settings = {
            "var": widgets.Select(
                label="Variable", options=self._analysis.variables, value=var, **size
            ),
            "transform": widgets.Select(
                label="Transform",
                options={"none": _NONE, "log": "log", "normal score": "normal-score"},
                **size,
            ),
            "estimator": widgets.Select(
                label="Estimator", options=["matheron", "cressie", "dowd", "genton"], **size
            ),
            "bins": widgets.IntInput(label="Bins", value=15, start=2, end=100, **size),
            "max_lag": widgets.FloatInput(
                label="Largest lag (0 is automatic)", value=0, start=0, **size
            ),
            "direction": widgets.Select(label="Direction", options=_DIRECTIONS, **size),
            "bounds_method": widgets.Select(
                label="Bounds",
                options={
                    "normal": "normal",
                    "k-fold": "kfold",
                    "simulation": "simulation",
                    "none": _NONE,
                },
                **size,
            ),
        }
        self._family = widgets.Select(label="Model", options=_FAMILIES, **size)
        titles = {"range": "Range", "psill": "Partial sill", "nugget": "Nugget", "shape": "Shape"}
        self._sliders = {
            name: widgets.FloatSlider(label=title, format="0[.][0000]", **size)
            for name, title in titles.items()
        }
        self._step = widgets.IntInput(label="Step for maps and validation", start=0, **size)
        self._buttons = [self._button("Fit", self._on_fit), self._button("Keep", self._on_keep)]
        for widget in self._settings.values():
            widget.param.watch(self._on_estimate, "value")
        for slider in self._sliders.values():
            slider.param.watch(self._on_slide, "value")
        self._family.param.watch(self._on_fit, "value")
        self._step.param.watch(self._on_step, "value")

    def _button(self, name: str, action: Callable[..., None]) -> pn.widgets.Button:
        return pn.widgets.Button(label=name, on_click=action, width=_WIDTH // 2 - 10)

    def _build_views(self) -> None:
        self._variogram, self._validation, self._map, self._simulation = (
            _picture() for _ in range(4)
        )
        self._notes, self._table, self._source = (
            pn.pane.HTML(sizing_mode="stretch_width") for _ in range(3)
        )
        downloads = [
            pn.widgets.FileDownload(
                callback=lambda: io.StringIO(self.model.to_json()), filename="model.json"
            ),
            pn.widgets.FileDownload(
                callback=lambda: io.StringIO(self.code), filename="analysis.py"
            ),
        ]
        self._tabs = pn.Tabs(
            ("Variogram", self._variogram),
            ("Compare", pn.Column(self._table, self._validation, sizing_mode="stretch_width")),
            ("Map", pn.Column(self._map, self._simulation, sizing_mode="stretch_width")),
            ("Export", pn.Column(pn.Row(*downloads), self._source, sizing_mode="stretch_width")),
            sizing_mode="stretch_width",
        )
        self._tabs.param.watch(self._on_step, "active")

    def __panel__(self) -> pn.Row:
        controls = pn.Column(
            *self._settings.values(),
            self._family,
            *self._sliders.values(),
            pn.Row(*self._buttons),
            self._step,
        )
        return pn.Row(
            controls,
            pn.Column(self._tabs, self._notes, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        )

    def _act(self, change: Callable[[], object]) -> None:
        """Make a change, redraw the open tab, and show what went wrong."""
        with self._analysis.noting():
            change()
            self._draw()
        notes = "".join(
            f"<p>{html.escape(note)}</p>" for note in dict.fromkeys(self._analysis.notes)
        )
        self._notes.object = f"<div style='color:#8a4b00;max-width:60em'>{notes}</div>"

    def _on_estimate(self, event: object = None) -> None:
        def change() -> None:
            shown = {name: widget.value for name, widget in self._settings.items()}
            settings: Attrs = {name: None if v == _NONE else v for name, v in shown.items()}
            if settings["bounds_method"] == "normal" and settings["estimator"] != "matheron":
                settings["bounds_method"] = "kfold"  # the nearest that a robust estimator has
            settings["max_lag"] = settings["max_lag"] or None
            self._analysis.estimate(**settings)
            self._step.param.update(
                end=math.prod(self._analysis.steps.values()) - 1, visible=bool(self._analysis.steps)
            )
            if self.model is None:
                self._fit()

        self._act(change)

    def _on_fit(self, event: object = None) -> None:
        self._act(self._fit)

    def _fit(self) -> None:
        analysis = self._analysis
        model = analysis.model = xv.fit(analysis.empirical, self._family.value)
        lag, sill = (
            float(analysis.empirical["lag_upper"].max()),
            float(analysis.empirical["semivariance"].max()) or 1.0,
        )
        shape, highest = _SHAPES.get(self._family.value, ("", 1.0))
        spans = {
            "range": (model.range, 2 * lag), "psill": (model.psill, 2 * sill),
            "nugget": (model.nugget, sill), "shape": (model.parameters.get(shape, 1.0), highest),
        }  # fmt: skip
        self._quiet = True
        for name, (value, end) in spans.items():
            end = max(value, end)
            self._sliders[name].param.update(
                start=0 if name in ("psill", "nugget") else min(value, end / 200),
                end=end,
                step=end / 400,
                value=value,
            )
        self._sliders["shape"].visible, self._quiet = bool(shape), False

    def _on_slide(self, event: object) -> None:
        def change() -> None:
            values = {name: slider.value for name, slider in self._sliders.items()}
            shape, name = values.pop("shape"), _SHAPES.get(self._family.value, ("",))[0]
            self._analysis.model = getattr(xv, self._family.value)(
                **values, **({name: shape} if name else {})
            )

        if not self._quiet:
            self._act(change)

    def _on_keep(self, event: object) -> None:
        kept = self._analysis.kept
        self._act(
            lambda: kept.extend([self.model] * (self.model is not None and self.model not in kept))
        )

    def _on_step(self, event: object) -> None:
        self._act(lambda: setattr(self._analysis, "step", self._step.value or 0))

    def _draw(self) -> None:
        analysis, tab = self._analysis, self._tabs.active
        if self.model is None:
            return
        if tab == 0:
            models = [self.model, *(each for each in analysis.kept if each != self.model)]
            self._variogram.object = _figure(
                1, 8, lambda ax: xv.plot(analysis.empirical, models, ax=ax)
            )
        elif tab == 1:
            table = analysis.scores().to_html(index=False, border=0, col_space=90, justify="left")
            self._table.object = (
                table
                if analysis.kept
                else "<p>Press Keep to add the current model to this table.</p>"
            )
            self._validation.object = _figure(
                3, 11.5, lambda axes: xv.plot(analysis.validate(self.model), ax=axes)
            )
        elif tab == 2:
            self._map.object = _figure(2, 10.5, lambda axes: xv.plot(analysis.krige(), ax=axes))
            self._simulation.object = _figure(2, 10.5, self._draw_simulations)
        else:
            self._source.object = (
                f"<pre style='white-space:pre-wrap'>{html.escape(self.code)}</pre>"
            )

    def _draw_simulations(self, axes: Array) -> None:
        for seed, ax in enumerate(axes):
            xv.plot(self._analysis.simulate(seed), ax=ax)
            ax.set_title(f"conditional simulation, seed {seed}", fontsize="medium")
