import ast
import collections
import inspect
import json
import re
from pathlib import Path

import pytest
import xarray as xr

import xvario as xv
from tests.signatures import RELEASED, exported, interface, narrowings, parameters


def test_no_released_signature_is_narrowed():
    current, faults = interface(), []
    for name, released in json.loads(RELEASED.read_text()).items():
        if name not in current:
            faults.append(f"{name} is gone")
        elif released is not None:
            faults += [f"{name}: {each}" for each in narrowings(released, current[name])]
    assert faults == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, /, b=1, *, c=2: 0, "a is no keyword"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_each_kind_of_narrowing_is_noticed(changed, fault):
    found = narrowings(parameters(lambda a, b=1, *, c=2: 0), parameters(changed))
    assert list(found) == [fault] * bool(fault)


@pytest.mark.parametrize("name", exported())
def test_a_docstring_has_an_example_and_names_each_parameter(name):
    public = exported()[name]
    text = inspect.getdoc(public)
    assert ">>> " in text
    section = text.partition("Parameters\n---")[2].partition("\n\n")[0]
    named = set(", ".join(re.findall(r"(?m)^\**(\w+(?:, \w+)*)", section)).split(", "))
    wanted = [] if name in ("Model", "XvarioWarning") else inspect.signature(public).parameters
    assert set(wanted) <= named


def test_signatures_show_names_and_defaults_alone():
    for function in (xv.krige, xr.Dataset().vario.krige, xv.Matern, xv.Neighborhood, xv.grid):
        assert ":" not in str(inspect.signature(function))


def test_class_names_are_unique():
    trees = (ast.parse(file.read_text()) for file in Path(xv.__file__).parent.rglob("*.py"))
    names = [n.name.strip("_") for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
