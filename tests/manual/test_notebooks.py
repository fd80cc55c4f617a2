import pytest

refresh = pytest.importorskip("tests.manual.refresh")


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_what_it_stores(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = refresh.nbformat.read(path, as_version=4)
    assert figures(refresh.execute(path, tmp_path)) == figures(stored) > 0
    assert path.stat().st_size < 600_000
