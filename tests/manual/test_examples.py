"""The examples in the README and the manual run as printed."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import xvario as xv
from xvario.cli.main import main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(p, "python")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(xv.CovarianceModel, "registry", dict(xv.CovarianceModel.registry))
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": page.stem})


def test_commands(tmp_path, monkeypatch):
    page = ROOT / "docs/command-line.md"
    monkeypatch.chdir(tmp_path)
    xv.datasets.soil_samples().to_dataframe().to_csv("soil.csv", index=False)
    Path("job.toml").write_text(blocks(page, "toml")[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        result = CliRunner().invoke(main, shlex.split(line)[1:])
        assert result.exit_code == 0, (line, result.output)
    assert Path("again/model.json").read_text() == Path("results/model.json").read_text()


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r":: (?:xvario\.)?(\w+)", (ROOT / "docs/api.md").read_text())
    assert set(xv.__all__) - {"__version__"} <= set(listed)
