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

pytest.importorskip("panel")


@pytest.mark.parametrize(
    ("data", "var"),
    [(xv.datasets.soil_samples(60), "zinc"), (xv.datasets.sensor_network(40, 5), None)],
)
def test_sliders_do_not_estimate_and_the_code_reproduces_the_page(monkeypatch, data, var):
    explorer = data.vario.explore(var)
    explorer._settings["estimator"].value = "cressie"
    with monkeypatch.context() as patch:
        for name in ("estimate", "bounds"):
            patch.setattr(xv, name, lambda *args, **kwargs: pytest.fail("estimated again"))
        picture, explorer._sliders["nugget"].value = explorer._variogram.object, 0.125
    assert explorer.model.nugget == 0.125 and explorer._variogram.object != picture
    scope = {"ds": data}
    exec(explorer.code, scope)
    assert scope["model"] == explorer.model
    assert scope["empirical"].identical(explorer._analysis.empirical)
    assert scope["kriged"].equals(explorer._analysis.krige())


def test_a_mistake_is_shown_as_text():
    soil = xv.datasets.soil_samples(40)
    explorer = soil.assign({"<b>": np.log(soil.zinc) - 6}).vario.explore("<b>")
    explorer._settings["transform"].value = "log"
    assert "needs positive values" in explorer._notes.object
    explorer._tabs.active = 3
    assert "&lt;b&gt;" in explorer._source.object


def test_in_a_browser(tmp_path):
    browser_api = pytest.importorskip("playwright.sync_api")
    needs(shutil.which("chromium"), "Chromium is not installed")
    xv.write(xv.datasets.soil_samples(), tmp_path / "soil.nc")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = psutil.Popen(
        [
            sys.executable,
            "-m",
            "xvario",
            "explore",
            tmp_path / "soil.nc",
            "--port",
            str(port),
            "--no-show",
        ],
        stdout=subprocess.DEVNULL,
    )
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
            page = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=flags
            ).new_page(viewport={"width": 1400, "height": 950})
            page.set_default_timeout(90_000)
            requests = []
            page.on("request", lambda request: requests.append(request.url))
            walk_through(page, port, os.environ.get("XVARIO_SCREENSHOTS"))
        assert [
            url
            for url in requests
            if not url.startswith((f"http://localhost:{port}", "data:", "blob:"))
        ] == []
    finally:
        server.kill()


def walk_through(page, port, folder):
    def look(name, pictures):
        page.locator("img:visible").nth(pictures - 1).wait_for() if pictures else None
        if folder:
            page.wait_for_timeout(1500)
            page.screenshot(path=f"{folder}/{name}.png")

    page.goto(f"http://localhost:{port}")
    page.get_by_label("Transform").select_option(label="log")
    page.get_by_role("button", name="Keep").click()
    page.get_by_label("Model").select_option("Matern")
    page.get_by_text("Shape:").wait_for()
    page.get_by_role("button", name="Keep").click()
    look("variogram", 1)
    page.get_by_text("Compare", exact=True).click()
    page.get_by_role("cell", name="Matern(").wait_for()
    assert page.get_by_role("cell", name="Spherical(").count() == 1
    look("compare", 1)
    page.get_by_text("Map", exact=True).click()
    look("map", 2)
    page.get_by_text("Export", exact=True).click()
    page.get_by_text("xv.Matern(").wait_for()
    with page.expect_download() as download:
        page.get_by_role("button", name="model.json").click()
    assert isinstance(xv.model_from_json(download.value.path().read_text()), xv.Matern)
    look("export", 0)
