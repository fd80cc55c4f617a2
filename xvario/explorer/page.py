"""The explorer's page: what each change does, and what each tab shows. It needs no internet."""

import html
import io
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import panel as pn
import xarray as xr
from bokeh.models import LinearColorMapper
from bokeh.palettes import Magma256
from bokeh.plotting import figure
from matplotlib.figure import Figure

from xvario.explorer import charts
from xvario.explorer.analysis import Exploration
from xvario.explorer.controls import Controls
from xvario.explorer.script import as_script
from xvario.fitting.fit import fit
from xvario.inputs.coordinates import Names
from xvario.models.base import FittedModel
from xvario.plotting.dispatch import plot

if TYPE_CHECKING:
    from bokeh.server.server import Server
    from panel.io.threads import StoppableThread

_WIDE = {"sizing_mode": "stretch_width"}
_VARIOGRAM_TAB = 0
_CHOICE_TAB = 2
_ERROR_STYLE = "color:#8c1d18;background:#fdecea;padding:.5em .8em;border-radius:4px"
_NOTE_STYLE = "color:#8a4b00"


def _picture(draw: Callable[..., object], *, panels: int, inches: tuple[float, float]) -> bytes:
    """Render as a PNG what `draw` puts on a row of so many matplotlib axes."""
    picture = Figure(inches, dpi=110, layout="constrained")
    draw(picture.subplots(1, panels))
    png = io.BytesIO()
    picture.savefig(png, format="png")
    return png.getvalue()


def _no_change() -> None:
    """Leave the analysis as it is, for a widget that only needs the page drawn again."""


class Explorer(pn.viewable.Viewer):
    """The explorer's page. Display it in a notebook, or call `serve`."""

    def __init__(self, data: xr.Dataset, var: str | None, coords: Names, title: str) -> None:
        super().__init__()
        pn.extension(inline=True)
        self._analysis = Exploration(data, coords)
        self._source_name = title
        variables = self._analysis.variables
        if var is not None and var not in variables:
            raise ValueError(f"var={var!r} is not among {variables}.")
        self._controls = Controls(variables, var or variables[0])
        self._is_acting = False
        self._build_views()
        self._connect()
        self._act(self._estimate)

    @property
    def model(self) -> FittedModel:
        """Give the model as the sliders show it."""
        return self._analysis.model

    @property
    def code(self) -> str:
        """Python that reproduces the page, for a Dataset named ``ds``."""
        return as_script(self._analysis)

    def serve(
        self, port: int = 0, *, show: bool = True, threaded: bool = False
    ) -> "Server | StoppableThread":
        """Serve the page to this computer alone. Port 0 takes any that is free."""
        title = self._after_source_name("xvario")
        return pn.serve(
            self, port=port, address="localhost", show=show, threaded=threaded, title=title
        )

    def _after_source_name(self, text: str) -> str:
        """Put the name of the data, if they have one, before the text of a title."""
        return f"{self._source_name} · {text}" if self._source_name else text

    def _build_views(self) -> None:
        """Create the empty panes that the drawing methods fill, and arrange them in tabs."""
        self._variogram = pn.pane.Bokeh(**_WIDE)
        self._maps = pn.pane.Bokeh(**_WIDE)
        self._validation = pn.pane.PNG(sizing_mode="scale_width", max_width=1000, min_height=10)
        self._scores = pn.pane.PNG(sizing_mode="scale_width", max_width=950, min_height=10)
        self._title = pn.pane.HTML(**_WIDE)
        self._messages = pn.pane.HTML(**_WIDE)
        self._table = pn.pane.HTML(**_WIDE)
        self._verdict = pn.pane.HTML(**_WIDE)
        self._source = pn.pane.HTML(**_WIDE)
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
        """Say what a change of each widget does."""
        controls = self._controls
        for setting in controls.settings.values():
            self._react(setting, "value", self._estimate)
        for slider in controls.sliders.values():
            self._react(slider, "value", self._read_sliders)
        for limit in controls.limits:
            self._react(limit, "value", self._read_limits)
        self._react(controls.anisotropic, "value", self._estimate_and_fit)
        self._react(controls.family, "value", self._fit)
        self._react(controls.buttons["Fit"], "clicks", self._fit)
        self._react(controls.buttons["Keep"], "clicks", self._keep)
        self._react(controls.buttons["Choose"], "clicks", self._choose)
        self._react(controls.maps_choice, "value", _no_change)
        self._react(self._tabs, "active", _no_change)
        # The step's label follows the drag, but the page is drawn only when it ends.
        self._react(controls.step, "value_throttled", _no_change)
        controls.step.param.watch(lambda _event: self._read_step(), "value")

    def _react(
        self, widget: pn.viewable.Viewable, parameter: str, change: Callable[[], object]
    ) -> None:
        """Make `change` and draw the page again whenever a parameter of the widget changes."""
        widget.param.watch(lambda _event: self._act(change), parameter)

    def _act(self, change: Callable[[], object]) -> None:
        """Make a change, redraw the open tab, and show what went wrong.

        Widgets that the change itself sets start no second one.
        """
        if self._is_acting:
            return
        self._is_acting = True
        # Moving a slider redraws the variogram at once, and a sign of work would only flicker.
        is_quick = change == self._read_sliders and self._tabs.active == _VARIOGRAM_TAB
        self._show_busy(not is_quick)
        with self._analysis.noting():
            change()
            self._analysis.maps_choice = self._controls.maps_choice.value
            self._draw_open_tab()
        self._show_messages()
        self._is_acting = False
        self._show_busy(False)

    def _show_busy(self, is_busy: bool) -> None:
        self._busy.visible = is_busy
        self._tabs.loading = is_busy

    def _show_messages(self) -> None:
        """Show the errors and then the warnings of the last change, each of them once."""
        messages = [(_ERROR_STYLE, text) for text in self._analysis.errors]
        messages += [(_NOTE_STYLE, text) for text in self._analysis.notes]
        self._messages.object = "".join(
            f"<p role=alert style='{style}'>{html.escape(text)}</p>"
            for style, text in dict.fromkeys(messages)
        )

    def _estimate(self) -> None:
        """Estimate the variogram with the current settings, and fit a model if there is none."""
        previous_var = self._analysis.var
        self._analysis.estimate(**self._controls.estimation())
        if self._analysis.var != previous_var:
            self._reset_for_variable()
        if self.model is None:
            self._fit()

    def _reset_for_variable(self) -> None:
        """Set the title, the limits and the step to suit a newly chosen variable."""
        analysis = self._analysis
        controls = self._controls
        title = self._after_source_name(analysis.var)
        self._title.object = f"<h2 style='margin:.3em 0'>{html.escape(title)}</h2>"
        lower_limit, upper_limit = controls.limits
        lower_limit.value = analysis.natural_limit(analysis.var)
        upper_limit.value = None
        controls.maps_choice.param.update(value=False, visible=False)
        step_count = math.prod(analysis.steps.values())
        controls.step.param.update(
            end=max(step_count - 1, 1),  # a slider must end after its start, even if it is hidden
            value=analysis.liveliest_step(),
            visible=step_count > 1,
        )
        self._read_limits()
        self._read_step()

    def _estimate_and_fit(self) -> None:
        self._estimate()
        self._fit()

    def _fit(self) -> None:
        """Fit the chosen family to the variogram, and move the sliders to the result."""
        empirical = self._analysis.empirical
        controls = self._controls
        model = fit(empirical, controls.family.value, anisotropy=controls.anisotropic.value)
        self._analysis.model = model
        longest_lag = float(empirical["lag_upper"].max())
        highest_semivariance = float(empirical["semivariance"].max())
        controls.show(model, longest_lag, highest_semivariance or 1.0)

    def _read_sliders(self) -> None:
        self._analysis.model = self._controls.model()

    def _read_limits(self) -> None:
        lower, upper = (limit.value for limit in self._controls.limits)
        self._analysis.limits = None if lower is None and upper is None else (lower, upper)

    def _read_step(self) -> None:
        """Take the step from its slider, and show its label."""
        self._analysis.step = self._controls.step.value or 0
        self._date.object = f"<b>{html.escape(self._analysis.step_label)}</b>"

    def _keep(self) -> None:
        """Add the current model to those that are compared, unless it is among them."""
        if self.model is not None and self.model not in self._analysis.kept:
            self._analysis.kept.append(self.model)

    def _choose(self) -> None:
        """Choose a model by validation, use it for the maps, and open the tab that explains it."""
        self._analysis.choose()
        self._controls.maps_choice.param.update(value=True, visible=True)
        self._tabs.active = _CHOICE_TAB

    def _draw_open_tab(self) -> None:
        """Draw only the tab that is open, since maps and validation take time."""
        if self.model is None:
            return
        draw_tab = [
            self._draw_variogram,
            self._draw_comparison,
            self._draw_choice,
            self._draw_maps,
            self._draw_export,
        ]
        draw_tab[self._tabs.active]()

    def _observation_map(self, observed: xr.DataArray, scale: LinearColorMapper) -> figure:
        title = charts.short_label("Observations", observed.attrs.get("units"))
        return charts.observation_map(title, observed, self._analysis.axes, scale)

    def _draw_variogram(self) -> None:
        """Draw the variogram with its models and, if there are two coordinates, the data."""
        analysis = self._analysis
        other_models = [model for model in analysis.kept if model != self.model]
        shown = [charts.variogram_chart(analysis.empirical, self.model, other_models)]
        if len(analysis.axes) == 2:
            observed = analysis.observed
            shown.append(self._observation_map(observed, charts.colours(observed.values)))
        self._variogram.object = charts.side_by_side(*shown)

    def _draw_comparison(self) -> None:
        """Show the scores of the kept models, and the cross-validation of the current one."""
        analysis = self._analysis
        if analysis.kept:
            scores = analysis.scores()
            self._table.object = scores.to_html(index=False, border=0, col_space=90, justify="left")
        else:
            self._table.object = "<p>Press Keep to add the current model to this table.</p>"
        validation = analysis.validate(self.model)
        self._validation.object = _picture(
            lambda axes: plot(validation, ax=axes), panels=3, inches=(11.5, 4.2)
        )

    def _draw_choice(self) -> None:
        """Show which candidate won and why, with the scores of all."""
        choice = self._analysis.choice
        if choice is None:
            self._verdict.object = "<p>Press Choose to compare candidate models by validation.</p>"
            self._scores.object = None
            return
        verdict = html.escape(self._analysis.verdict)
        winner = html.escape(repr(choice.model))
        self._verdict.object = f"<p style='max-width:60em'>{verdict}</p><code>{winner}</code>"
        self._scores.object = _picture(choice.plot, panels=1, inches=(9.5, 3.6))

    def _draw_maps(self) -> None:
        """Map the prediction, its standard deviation, the observations and one simulation."""
        analysis = self._analysis
        if len(analysis.axes) < 2:
            raise ValueError("A map needs two coordinates.")
        kriged = analysis.krige()
        mean = kriged[f"{analysis.var}_mean"]
        deviation = kriged[f"{analysis.var}_std"]
        observed = analysis.observed
        simulated = analysis.simulate(seed=0)[analysis.var]

        # The colours span the prediction. If they spanned the data, one wet gauge would leave all
        # else dark.
        scale = charts.colours(mean.values)
        deviation_scale = charts.colours(deviation.values, palette=Magma256)
        unit = observed.attrs.get("units")
        self._maps.object = charts.linked(
            charts.grid_map(charts.short_label("Predicted mean", unit), mean, scale),
            charts.grid_map(
                charts.short_label("Standard deviation", unit), deviation, deviation_scale
            ),
            self._observation_map(observed, scale),
            charts.grid_map(charts.short_label("One simulation", unit), simulated, scale),
        )

    def _draw_export(self) -> None:
        self._source.object = f"<pre style='white-space:pre-wrap'>{html.escape(self.code)}</pre>"
