import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import xvario as xv
from tests import oracles
from xvario.runtime import memory


@pytest.mark.parametrize(
    "files",
    [
        {"jobs/7/memory.max": "max", "jobs/memory.max": "5000"},
        {"memory/memory.limit_in_bytes": "5000\n"},
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_is_found(tmp_path, files):
    for name, text in {
        "proc/self/cgroup": "0::/jobs/7\n",
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.container_limits(tmp_path) == [5000]


def test_a_job_beyond_the_container_is_refused(monkeypatch, rng):
    monkeypatch.setattr(memory, "container_limits", lambda: [2_000_000])
    with pytest.raises(MemoryError, match=r"0\.002 GB"):
        oracles.points(rng, 500).vario.krige(model=xv.Power(), target={"x": [0], "y": [0]})


@pytest.mark.parametrize("chunks", [None, 600])
def test_a_large_drift_in_memory_draws_no_warning_from_a_cluster(on_cluster, rng, chunks):
    target = xv.grid([(0, 100)] * 2, shape=1200, chunks=chunks)
    target["height"] = ("y", "x"), rng.normal(size=(1200, 1200))
    data = oracles.points(rng, 8).assign(
        height=("point", np.arange(8.0)), v=("point", np.arange(8.0) * 2)
    )
    with on_cluster(), warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        found = data.vario.krige("v", model=xv.Power(), target=target, drift="height").compute()
    np.testing.assert_allclose(found.v, 2 * target.height, atol=1e-8)


def test_the_smallest_of_many_workers_sets_the_limit(monkeypatch):
    workers = {f"worker-{number}": {"memory_limit": 4e9} for number in range(20)}
    workers["unlimited"] = {"memory_limit": 0}
    workers["small"] = {"memory_limit": 5e8}

    def scheduler_info(n_workers=5):
        names = list(workers) if n_workers == -1 else list(workers)[:n_workers]
        return {"workers": {name: workers[name] for name in names}}

    client = SimpleNamespace(scheduler_info=scheduler_info)
    monkeypatch.setattr(memory, "active_client", lambda: client)
    assert memory.memory_limit(in_task=True) == 5e8
