"""The public interface as plain data. ``python -m tests.signatures`` records it for a release."""

import inspect
import json
from pathlib import Path

import xarray as xr

import xvario as xv

RELEASED = Path(__file__).parent / "fixtures" / "signatures.json"


def exported():
    found = {name: getattr(xv, name) for name in xv.__all__ if not name.startswith("_")}
    for name, module in [*found.items()]:
        if inspect.ismodule(module):
            del found[name]
            for key, each in vars(module).items():
                if getattr(each, "__module__", None) == module.__name__ and key[0] != "_":
                    found[f"{name}.{key}"] = each
    return found


def parameters(function):

    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def interface():
    """The parameters of everything that can be called, and None for other attributes."""
    found = {}
    for name, each in {**exported(), "vario": xr.Dataset.vario}.items():
        found[name] = None if name in ("vario", "XvarioWarning") else parameters(each)
        for key in dir(each) if inspect.isclass(each) and name != "XvarioWarning" else ():
            member = getattr(each, key)
            if key[0] != "_":
                found[f"{name}.{key}"] = parameters(member) if inspect.isroutine(member) else None
    return found


def narrowings(released, current):
    """Each way in which a call that suited `released` may fail or differ now."""
    now = {name: (position, *rest) for position, (name, *rest) in enumerate(current)}
    for position, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
            continue
        at, new_kind, new_default = now.pop(name)
        if kind.startswith("POSITIONAL") and (at != position or "POSITIONAL" not in new_kind):
            yield f"{name} has moved"
        if "KEYWORD" in kind and "KEYWORD" not in new_kind:
            yield f"{name} is no keyword"
        if default is not None and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items())
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
