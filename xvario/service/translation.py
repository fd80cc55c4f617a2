"""From the inputs of a process to the job that does what its command would."""

import json
import re
import tomllib

from xvario.cli import jobs, options
from xvario.files.location import Location, is_url
from xvario.runtime.errors import as_list
from xvario.runtime.types import Attrs, Foreign
from xvario.service.catalogue import MAPS
from xvario.service.confinement import Confinement
from xvario.service.settings import RefusalError

_FILE_NAME = r"(.+\.(?:nc4?|zarr|tiff?|gpkg|shp|(?:geo)?json|parquet|csv))(?::(\w+))?"
_OWN = {
    "krige": ("quantiles", "variance", "dtype"),
    "simulate": ("members", "seed", "dtype"),
    "validate": ("folds", "block_size", "seed"),
}


def job_for(process: str, given: Attrs, confinement: Confinement) -> jobs.Job:
    """The checked job. Its paths are not confined yet, and it has no output folder."""
    if process != "job":
        return jobs.checked(_Translation(given).job(process), "The job")
    job = jobs.checked(_document(given["job"], confinement), "The job")
    job["data"] |= {"path": given["data"]} if "data" in given else {}
    if "path" not in job["data"]:
        raise RefusalError("The job needs a path in [data], or the input data.")
    return job


def _document(given: Foreign, confinement: Confinement) -> Foreign:
    if not isinstance(given, str):
        return given
    if re.fullmatch(r"[^\n={]+\.(toml|json)", given):
        return jobs.parse(Location.of(confinement.inside(given)))
    try:
        return json.loads(given) if given.lstrip().startswith("{") else tomllib.loads(given)
    except (ValueError, RecursionError) as error:
        raise RefusalError(f"The job is neither JSON nor TOML: {error}") from None


def _file(value: object) -> Attrs | None:
    """The table for a value that is a file, or its content, and no variable's or model's name."""
    if isinstance(value, dict) or (isinstance(value, str) and is_url(value)):
        return {"path": value}
    found = re.fullmatch(_FILE_NAME, value, re.IGNORECASE) if isinstance(value, str) else None
    return {"path": found[1]} | ({"var": found[2]} if found[2] else {}) if found else None


class _Translation:
    def __init__(self, given: Attrs) -> None:
        self._given, self._covariates = dict(given), dict[str, Attrs]()
        for name in {"mean", "zones"}.intersection(given):
            self._given[name] = _file(given[name]) or given[name]
        for name in {"drift", "trend", "covariates", "collocated"}.intersection(given):
            words = [*map(self._covariate, as_list(given[name]))]
            self._given[name] = words if len(words) > 1 else words[0]
        if given.get("separate_zones"):
            if (zones := self._given.get("zones")) is None:
                raise RefusalError("separate_zones needs zones.")
            self._given["zones"] = (zones if isinstance(zones, dict) else {"by": zones}) | {
                "separate": True
            }

    def _covariate(self, word: str) -> str:
        if (table := _file(word)) is None:
            return word
        name = f"covariate_{len(self._covariates) + 1}"
        self._covariates[name] = table
        return name

    def _pick(self, *names: str) -> Attrs:
        return {name: self._given[name] for name in names if name in self._given}

    def job(self, process: str) -> jobs.Job:
        given = self._given
        data = {"path": given["data"], **self._pick(*options.TABLE, *jobs.FROM_DATA)}
        data |= {"var": given["variable"]} if "variable" in given else {}
        data |= {"covariates": self._covariates} if self._covariates else {}
        job: jobs.Job = {"format": jobs.FORMAT, "data": data, "output": self._pick("format")}
        if process == "cluster":
            job["dispersion"] = self._pick(*set(options.DISPERSION) - {"transform"})
            job["cluster"] = self._pick(*options.CLUSTERING)
        elif process == "graph":
            job["graph"] = self._pick("max_lag", "sample")
        elif process == "estimate":
            job["estimate"] = self._estimate(process)
        elif process == "interpolate":
            job[process] = self._pick("covariates", "limits", "seed", "dtype", "block")
            job[process] |= {"choice": {"path": given["choice"]}} if "choice" in given else {}
        else:
            job |= self._model(process)
        if process in _OWN:
            job[process] = self._pick(*options.KRIGING, "metric", *_OWN[process])
            near = self._pick("radius", "min_count", "sectors")
            near |= {"count": given["neighbors"]} if "neighbors" in given else {}
            job[process] |= {"neighbors": near} if near else {}
        target = self._pick("resolution", "shape", "levels")
        target |= {"path": given["target"]} if "target" in given else {}
        target |= {"mask": {"path": given["mask"]}} if "mask" in given else {}
        return job | ({"target": target} if target and process in MAPS else {})

    def _estimate(self, process: str) -> Attrs:
        """Before kriging, only a background from a file is taken off the variogram too."""
        given, found = self._given, self._pick(*options.ESTIMATE, "metric")
        if process in ("estimate", "fit") or isinstance(given.get("mean"), dict):
            found |= self._pick("mean")
        return found | ({"weights": given["pair_weights"]} if "pair_weights" in given else {})

    def _model(self, process: str) -> Attrs:
        given = self._given
        if stored := _file(given.get("model")):
            if process == "fit":
                raise RefusalError("fit takes the names of models, such as 'spherical'.")
            return {"model": stored}
        fixed = {"fixed": options.fixed_values(given["fixed"])} if "fixed" in given else {}
        settings = self._pick("model", "anisotropy") | fixed
        if given.get("likelihood") or "support" in given:
            return {"likelihood": settings | self._pick("pool", "error_variance", "support")}
        return {"estimate": self._estimate(process), "fit": settings | self._pick("weights")}
