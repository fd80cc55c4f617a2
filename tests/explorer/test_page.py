import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import xvario as xv
from tests.conftest import needs
from xvario.explorer import analysis

pytest.importorskip("panel")


def rain():
    network = xv.datasets.sensor_network(70, 6)
    return (network.pm10 - 30).clip(min=0).drop_attrs(deep=False).to_dataset(name="rain")


def reproduced(explorer, data):
    scope = {"ds": data}
    exec(explorer.code, scope)
    assert scope["model"] == explorer.model
    assert scope["empirical"].identical(explorer._analysis.empirical)
    assert scope["kriged"].equals(explorer._analysis.krige())
    return scope["kriged"]


@pytest.mark.parametrize(
    ("data", "var"),
    [(xv.datasets.soil_samples(60), "zinc"), (xv.datasets.sensor_network(40, 5), None)],
)
def test_sliders_do_not_estimate_and_the_code_reproduces_the_page(monkeypatch, data, var):
    explorer = data.vario.explore(var)
    explorer._controls.settings["estimator"].value = "cressie"
    with monkeypatch.context() as patch:
        for name in ("estimate", "bounds"):
            patch.setattr(analysis, name, lambda *args, **kwargs: pytest.fail("estimated again"))
        chart, explorer._controls.sliders["nugget"].value = explorer._variogram.object, 0.125
    assert explorer.model.nugget == 0.125 and explorer._variogram.object is not chart
    reproduced(explorer, data)


def test_rain_is_never_drawn_negative_and_each_way_is_reproduced():
    explorer, data = rain().vario.explore(), rain()
    controls = explorer._controls
    changes = [
        (controls.family, "value", "Exponential"),
        (controls.anisotropic, "value", True),
        (controls.sliders["ratio"], "value", 0.5),
        (controls.settings["transform"], "value", "censored"),
        (controls.buttons["Choose"], "clicks", 1),
    ]
    for widget, name, value in changes:
        setattr(widget, name, value)
        explorer._tabs.active = 3
        assert not explorer._analysis.errors and reproduced(explorer, data).rain.min() >= 0
    assert "choice.model" in explorer.code


def test_a_mistake_is_shown_as_text():
    soil = xv.datasets.soil_samples(40)
    explorer = soil.assign({"<b>": np.log(soil.zinc) - 6}).vario.explore("<b>", title="<i>")
    explorer._controls.settings["transform"].value = "log"
    assert "needs positive values" in explorer._messages.object
    explorer._tabs.active = 4
    assert "&lt;b&gt;" in explorer._source.object and "&lt;i&gt;" in explorer._title.object


@contextlib.contextmanager
def in_a_browser(path):
    """The page of the real command. It must listen on loopback, and ask for nothing elsewhere."""
    browser_api = pytest.importorskip("playwright.sync_api")
    needs(shutil.which("chromium"), "Chromium is not installed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "xvario", "explore", path, "--port", str(port), "--no-show"]
    server, requests = psutil.Popen(command, stdout=subprocess.DEVNULL), []
    try:
        deadline = time.monotonic() + 120
        while not (
            listening := [each for each in server.net_connections() if each.status == "LISTEN"]
        ):
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
        assert {each.laddr.ip for each in listening} <= {"127.0.0.1", "::1"}
        with browser_api.sync_playwright() as playwright:
            flags = [
                "--disable-background-networking",
                "--disable-component-update",
                "--disable-sync",
            ]
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=flags
            )
            page = browser.new_page(viewport={"width": 1400, "height": 1000})
            page.set_default_timeout(90_000)
            page.on("request", lambda request: requests.append(request.url))
            page.goto(f"http://localhost:{port}")
            yield page
        own = (f"http://localhost:{port}", "data:", "blob:")
        assert [url for url in requests if not url.startswith(own)] == []
    finally:
        server.kill()


def look(page, name):
    if folder := os.environ.get("XVARIO_SCREENSHOTS"):
        page.wait_for_timeout(2500)
        page.screenshot(path=f"{folder}/{name}.png")


# The chart with a title, and where on the page its first dot or the middle of its frame is.
CHART = """title => {
  for (const view of Bokeh.index.all_views()) {
    if (view.model.type !== "Figure" || !view.model.title.text.startsWith(title)) continue
    const dots = view.model.renderers.find(each => each.glyph.type === "Scatter")
    const box = view.canvas_view.el.getBoundingClientRect(), frame = view.frame
    const at = (axis, scale, middle) =>
      dots ? scale.compute(dots.data_source.data[dots.glyph[axis].field][0]) : middle
    return box.width && {
      x: box.left + at("x", frame.x_scale, frame.bbox.hcenter),
      y: box.top + at("y", frame.y_scale, frame.bbox.vcenter),
      span: view.model.x_range.end - view.model.x_range.start,
    }
  }
}"""


def hover_and_zoom(page, title, tooltip):
    page.wait_for_function(CHART, arg=title)
    page.get_by_text("Working…").wait_for(state="hidden")
    page.wait_for_timeout(1000)
    chart = page.evaluate(CHART, title)
    page.mouse.move(chart["x"], chart["y"], steps=5)
    page.locator(".bk-tooltip-row-label", has_text=tooltip).first.wait_for()
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"title => ({CHART})(title).span < {0.95 * chart['span']}", arg=title)


def test_keeping_comparing_and_exporting_in_a_browser(tmp_path):
    xv.write(xv.datasets.soil_samples(), tmp_path / "soil.nc")
    with in_a_browser(tmp_path / "soil.nc") as page:
        page.get_by_label("Transform").select_option(label="log")
        page.get_by_role("button", name="Keep").click()
        page.get_by_label("Model").select_option("Matern")
        page.get_by_text("Shape:").wait_for()
        page.get_by_role("button", name="Keep").click()
        look(page, "variogram")
        page.get_by_text("Compare", exact=True).click()
        page.get_by_role("cell", name="Matern(").wait_for()
        assert page.get_by_role("cell", name="Spherical(").count() == 1
        look(page, "compare")
        page.get_by_text("Export", exact=True).click()
        page.get_by_text("xv.Matern(").wait_for()
        with page.expect_download() as download:
            page.get_by_role("button", name="model.json").click()
        assert isinstance(xv.model_from_json(download.value.path().read_text()), xv.Matern)


def test_rain_in_a_browser(tmp_path):
    xv.write(rain(), tmp_path / "gauges.nc")
    with in_a_browser(tmp_path / "gauges.nc") as page:
        page.get_by_role("heading", name="gauges.nc · rain").wait_for()
        assert page.get_by_label("Lower limit").input_value() == "0"
        hover_and_zoom(page, "Variogram", "pairs")
        page.get_by_role("slider").last.press("End")
        page.get_by_text("time 2020-01-06").wait_for()
        page.get_by_label("Transform").select_option(label="log")
        page.get_by_role("alert").get_by_text("needs positive values").wait_for()
        page.get_by_label("Transform").select_option(label="censored")
        page.get_by_label("Model").select_option("Exponential")
        page.get_by_role("checkbox").first.check()
        page.get_by_text("Azimuth of the major axis").wait_for()
        look(page, "anisotropy")
        page.get_by_text("Working…").wait_for(state="hidden")
        page.get_by_role("button", name="Choose").click()
        page.get_by_text("Working…").wait_for()
        page.get_by_text("The winner is").wait_for()
        look(page, "choice")
        page.get_by_text("Map", exact=True).click()
        look(page, "map")
        hover_and_zoom(page, "Predicted mean", "value")
