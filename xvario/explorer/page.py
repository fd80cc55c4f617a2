"""The explorer's page: what each change does, and what each tab shows. It needs no internet."""

import html
import io
import math
from collections.abc import Callable

import panel as pn
import xarray as xr
from bokeh.palettes import Magma256
from matplotlib.figure import Figure

from xvario.explorer import charts
from xvario.explorer.analysis import Analysis
from xvario.explorer.controls import Controls
from xvario.fitting.fit import fit
from xvario.inputs.coordinates import Names
from xvario.models.base import FittedModel
from xvario.plotting.dispatch import plot
from xvario.runtime.types import Foreign

_WIDE = {"sizing_mode": "stretch_width"}
_CHOICE = 2  # the tab
_ERROR = "color:#8c1d18;background:#fdecea;padding:.5em .8em;border-radius:4px"
_NOTE = "color:#8a4b00"


def _picture(panels: int, size: tuple[float, float], draw: Callable[..., object]) -> bytes:
    figure = Figure(size, dpi=110, layout="constrained")
    draw(figure.subplots(1, panels))
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


class Explorer(pn.viewable.Viewer):
    """Display it in a notebook, or call `serve`."""

    def __init__(self, data: xr.Dataset, var: str | None, coords: Names, title: str) -> None:
        super().__init__()
        pn.extension(inline=True)
        self._analysis, self._source_name = Analysis(data, coords), title
        if var is not None and var not in self._analysis.variables:
            raise ValueError(f"var={var!r} is not among {self._analysis.variables}.")
        self._controls = Controls(self._analysis.variables, var or self._analysis.variables[0])
        self._is_acting = False
        self._build_views()
        self._connect()
        self._act(self._estimate)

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
        title = f"{self._source_name} · xvario".removeprefix(" · ")
        return pn.serve(
            self, port=port, address="localhost", show=show, threaded=threaded, title=title
        )

    def _build_views(self) -> None:
        self._variogram, self._maps = (pn.pane.Bokeh(**_WIDE) for _ in range(2))
        self._validation, self._scores = (
            pn.pane.PNG(sizing_mode="scale_width", max_width=width, min_height=10)
            for width in (1000, 950)
        )
        self._title, self._messages, self._table, self._verdict, self._source = (
            pn.pane.HTML(**_WIDE) for _ in range(5)
        )
        self._date = pn.pane.HTML(min_width=170, align="center")
        self._busy = pn.pane.HTML("<b role=status>Working…</b>", visible=False, align="center")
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
            ("Compare", pn.Column(self._table, self._validation, **_WIDE)),
            ("Choice", pn.Column(self._verdict, self._scores, **_WIDE)),
            ("Map", pn.Column(self._controls.maps_choice, self._maps, **_WIDE)),
            ("Export", pn.Column(pn.Row(*downloads), self._source, **_WIDE)),
            **_WIDE,
        )

    def __panel__(self) -> pn.Column:
        main = pn.Column(
            pn.Row(self._date, self._controls.step, **_WIDE), self._messages, self._tabs, **_WIDE
        )
        body = pn.Row(self._controls.layout(), main, **_WIDE)
        return pn.Column(pn.Row(self._title, self._busy, **_WIDE), body, **_WIDE)

    def _connect(self) -> None:
        controls = self._controls
        reactions: list[tuple[Foreign, str, Callable[[], object]]] = [
            *((each, "value", self._estimate) for each in controls.settings.values()),
            *((each, "value", self._slide) for each in controls.sliders.values()),
            *((each, "value", self._limit) for each in controls.limits),
            (controls.anisotropic, "value", self._estimate_and_fit),
            (controls.family, "value", self._fit),
            (controls.buttons["Fit"], "clicks", self._fit),
            (controls.buttons["Keep"], "clicks", self._keep),
            (controls.buttons["Choose"], "clicks", self._choose),
            (controls.maps_choice, "value", lambda: None),
            (controls.step, "value_throttled", lambda: None),
            (self._tabs, "active", lambda: None),
        ]
        for widget, parameter, change in reactions:
            widget.param.watch(lambda _, change=change: self._act(change), parameter)
        controls.step.param.watch(self._name_step, "value")

    def _act(self, change: Callable[[], object]) -> None:
        """Make a change, redraw the open tab, and show what went wrong.

        Widgets that the change itself sets start no second one.
        """
        if self._is_acting:
            return
        analysis, is_quick = self._analysis, change == self._slide and not self._tabs.active
        self._is_acting, self._busy.visible, self._tabs.loading = True, not is_quick, not is_quick
        with analysis.noting():
            change()
            analysis.maps_choice = self._controls.maps_choice.value
            self._draw()
        said = [(_ERROR, each) for each in analysis.errors] + [
            (_NOTE, each) for each in analysis.notes
        ]
        self._messages.object = "".join(
            f"<p role=alert style='{style}'>{html.escape(text)}</p>"
            for style, text in dict.fromkeys(said)
        )
        self._is_acting = self._busy.visible = self._tabs.loading = False

    def _estimate(self) -> None:
        analysis, controls, before = self._analysis, self._controls, self._analysis.var
        analysis.estimate(**controls.estimation())
        if analysis.var != before:
            named = " · ".join(filter(None, (self._source_name, analysis.var)))
            self._title.object = f"<h2 style='margin:.3em 0'>{html.escape(named)}</h2>"
            controls.limits[0].value, controls.limits[1].value = (
                analysis.natural_limit(analysis.var),
                None,
            )
            controls.maps_choice.param.update(value=False, visible=False)
            count = math.prod(analysis.steps.values())
            controls.step.param.update(
                end=max(count - 1, 1), value=analysis.liveliest_step(), visible=count > 1
            )
            self._limit()
            self._name_step()
        if self.model is None:
            self._fit()

    def _estimate_and_fit(self) -> None:
        self._estimate()
        self._fit()

    def _fit(self) -> None:
        empirical, controls = self._analysis.empirical, self._controls
        model = fit(empirical, controls.family.value, anisotropy=controls.anisotropic.value)
        self._analysis.model = model
        lag, sill = (float(empirical[name].max()) for name in ("lag_upper", "semivariance"))
        controls.show(model, lag, sill or 1.0)

    def _slide(self) -> None:
        self._analysis.model = self._controls.model()

    def _limit(self) -> None:
        lower, upper = (each.value for each in self._controls.limits)
        self._analysis.limits = None if lower is None and upper is None else (lower, upper)

    def _keep(self) -> None:
        if self.model is not None and self.model not in self._analysis.kept:
            self._analysis.kept.append(self.model)

    def _choose(self) -> None:
        self._analysis.choose()
        self._controls.maps_choice.param.update(value=True, visible=True)
        self._tabs.active = _CHOICE

    def _name_step(self, event: object = None) -> None:
        self._analysis.step = self._controls.step.value or 0
        self._date.object = f"<b>{html.escape(self._analysis.step_label)}</b>"

    def _draw(self) -> None:
        if self.model is not None:
            tabs = self._draw_variogram, self._compare, self._explain, self._draw_maps, self._export
            tabs[self._tabs.active]()

    def _observations(self, observed: xr.DataArray, scale: Foreign) -> Foreign:
        title = charts.short_label("Observations", observed.attrs.get("units"))
        return charts.observation_map(title, observed, self._analysis.axes, scale)

    def _draw_variogram(self) -> None:
        analysis = self._analysis
        models = [self.model, *(each for each in analysis.kept if each != self.model)]
        shown = [charts.variogram_chart(analysis.empirical, models)]
        if len(analysis.axes) == 2:
            observed = analysis.observed
            shown.append(self._observations(observed, charts.colours(observed.values)))
        self._variogram.object = charts.side_by_side(*shown)

    def _compare(self) -> None:
        analysis, hint = self._analysis, "<p>Press Keep to add the current model to this table.</p>"
        table = analysis.scores().to_html(index=False, border=0, col_space=90, justify="left")
        self._table.object = table if analysis.kept else hint
        validation = analysis.validate(self.model)
        self._validation.object = _picture(3, (11.5, 4.2), lambda axes: plot(validation, ax=axes))

    def _explain(self) -> None:
        choice = self._analysis.choice
        if choice is None:
            self._verdict.object = "<p>Press Choose to compare candidate models by validation.</p>"
        else:
            lines = map(html.escape, (self._analysis.verdict, repr(choice.model)))
            self._verdict.object = "<p style='max-width:60em'>{}</p><code>{}</code>".format(*lines)
        self._scores.object = choice and _picture(1, (9.5, 3.6), choice.plot)

    def _draw_maps(self) -> None:
        analysis, var = self._analysis, self._analysis.var
        if len(analysis.axes) < 2:
            raise ValueError("A map needs two coordinates.")
        kriged, observed, member = analysis.krige(), analysis.observed, analysis.simulate(0)[var]
        mean, spread, unit = (
            kriged[f"{var}_mean"],
            kriged[f"{var}_std"],
            observed.attrs.get("units"),
        )
        scale = charts.colours(mean.values)  # one wet gauge would leave all else dark
        maps = [
            charts.grid_map(charts.short_label("Predicted mean", unit), mean, scale),
            charts.grid_map(
                charts.short_label("Standard deviation", unit), spread,
                charts.colours(spread.values, palette=Magma256),
            ),
            self._observations(observed, scale),
            charts.grid_map(charts.short_label("One simulation", unit), member, scale),
        ]  # fmt: skip
        self._maps.object = charts.linked(*maps)

    def _export(self) -> None:
        self._source.object = f"<pre style='white-space:pre-wrap'>{html.escape(self.code)}</pre>"
