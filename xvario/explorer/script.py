"""The Python script that reproduces the explorer's page."""

from xvario.explorer.analysis import Exploration
from xvario.models.base import Model
from xvario.runtime.types import Attrs


def as_script(analysis: Exploration) -> str:
    """Write Python that gives the results of the analysis, for a Dataset named ``ds``."""
    lines = ["import xvario as xv", "", _estimation_line(analysis)]
    if analysis.model is not None:
        lines.append(f"model = {_model_source(analysis.model)}")
        lines.append("empirical.vario.plot(model)")
        lines += _mapping_lines(analysis)
    return "\n".join(lines)


def _estimation_line(analysis: Exploration) -> str:
    """Write the call that gives the empirical variogram, with bounds if the page shows them."""
    verb = "bounds" if analysis.bounds_method else "estimate"
    keywords = _keywords({"method": analysis.bounds_method, **analysis.settings})
    return f"empirical = {_call(f'ds.vario.{verb}', repr(analysis.var), *keywords)}"


def _mapping_lines(analysis: Exploration) -> list[str]:
    """Write the calls that krige and simulate the current step."""
    var = repr(analysis.var)
    lines = [f"target = xv.grid(ds, coords={analysis.coordinate_names!r})"]
    if analysis.choice and analysis.maps_choice:
        choosing = _call(
            "ds.vario.choose", var, "target=target", *_keywords(analysis.choosing_options)
        )
        lines.append(f"choice = {choosing}")
        arguments = [var, "model=choice.model", "target=target", "**choice.options"]
    else:
        arguments = [var, "model=model", "target=target", *_keywords(analysis.kriging_options)]
    data = f"ds.isel({analysis.selection!r})" if analysis.steps else "ds"
    lines.append("kriged = " + _call(f"{data}.vario.krige", *arguments, "moments=True"))
    lines.append("simulated = " + _call(f"{data}.vario.simulate", *arguments, "seed=0"))
    return lines


def _model_source(model: Model) -> str:
    """Write the call that builds a model of one structure, with every digit of its parameters."""
    anisotropy = getattr(model, "anisotropy", None)
    if anisotropy is None:
        arguments = _keywords(model.parameters)
    else:
        parameters = model.parameters.items()
        isotropic = {name: value for name, value in parameters if name not in anisotropy.parameters}
        arguments = _keywords(isotropic)
        arguments.append(f"anisotropy=xv.Anisotropy({anisotropy.ratio!r}, {anisotropy.azimuth!r})")
    return _call(f"xv.{type(model).__name__}", *arguments)


def _keywords(arguments: Attrs) -> list[str]:
    """Write each argument as ``name=value``, except those that are None."""
    return [f"{name}={value!r}" for name, value in arguments.items() if value is not None]


def _call(function: str, *arguments: str) -> str:
    return f"{function}({', '.join(arguments)})"
