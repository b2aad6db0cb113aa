"""The API reference is built from docstrings, so each must be complete and its example must run."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import mapie_uacqr
from mapie_uacqr.ensembles.forests.base import Bagged
from mapie_uacqr.ensembles.interface import Ensemble
from tests.helpers import ENSEMBLES, HAS_TORCH, ROOT, fitted_once

ALL_NAMES = [*mapie_uacqr.__all__, *mapie_uacqr._NETWORKS]
PUBLIC = {
    name: getattr(mapie_uacqr, name)
    for name in ALL_NAMES
    if HAS_TORCH or name in mapie_uacqr.__all__
}
#: A pattern of the names in the interface of ensembles, which only this package calls.
INTERFACE = "|".join([*vars(Ensemble), *vars(Bagged)])
#: Methods that need no reference entry: this package, MAPIE, skorch or torch call them, not users.
HOOKS = re.compile(
    rf"_.*|get_.*|on_.*|predict_set|to_method|train|initialize|end_epoch|{INTERFACE}"
)
#: The pattern of the method names that the API reference shows.
SHOWN = re.search(r'filters: \["(.*)"\]', (ROOT / "mkdocs.yml").read_text("utf-8")).group(1)


def methods(cls):
    for name, call in inspect.getmembers(cls, inspect.isroutine):
        is_ours = (getattr(call, "__module__", None) or "").startswith("mapie_uacqr")
        if is_ours and not HOOKS.fullmatch(name):
            yield call


def described(value, section):
    """Return the names that a section of a docstring lists with a type and a description."""
    body = re.search(rf"{section}\n-+\n(.*?)(\n\n|$)", inspect.getdoc(value), re.DOTALL)
    entries = re.findall(r"^([\w*, ]+) : .+\n    \S", body.group(1) if body else "", re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def test_each_public_name_has_one_entry():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"^::: mapie_uacqr\.(\w+)", pages, re.MULTILINE)) == sorted(ALL_NAMES)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_and_result_is_described(name):
    value = PUBLIC[name]
    if name not in (
        "Comparison",
        "IntervalReport",
        "UACQRWarning",
    ):  # Users never construct these classes.
        assert described(value, "Parameters") == set(inspect.signature(value).parameters)
    for call in methods(value) if inspect.isclass(value) else [value]:
        assert call is value or re.search(SHOWN, call.__name__)
        assert described(call, "Parameters") == set(inspect.signature(call).parameters) - {"self"}
        assert described(call, "Returns") or call.__annotations__["return"] is None


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.endswith("Regressor")])
def test_each_attribute_of_a_regressor_is_described(name):
    members = inspect.getmembers(PUBLIC[name], lambda member: isinstance(member, property))
    ours = {label for label, each in members if each.fget.__module__.startswith("mapie_uacqr")}
    assert described(PUBLIC[name], "Attributes") == {label for label in ours if label[0] != "_"}


@pytest.mark.parametrize("name", ENSEMBLES)
def test_each_attribute_of_an_ensemble_is_described(name):
    ensemble = fitted_once(name)
    fitted = {label for label in dir(ensemble) if re.fullmatch("[^_].*_", label)}
    assert described(type(ensemble), "Attributes") == fitted | {"feature_names_in_"}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_each_docstring_example_passes_as_a_doctest(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert result.attempted > 0
    assert result.failed == 0
