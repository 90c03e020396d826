"""The public names: an editor sees their types, and their docstrings are whole and true."""

import ast
import collections
import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hil

ROOT = Path(__file__).resolve().parents[1]
RELEASED = """Controller DaemonClient InputError LinkError LinkSetupError NoCertificate Rig SafetyTrip Twin
acquire closed_loop_system demo doctor export export_c firmware init inspect latency load_rig make_keys
plant_system plot_log read_log report run run_daemon serve synth twin_server validate verify watch"""

FUNCTIONS = [name for name in hil.__all__ if inspect.isfunction(getattr(hil, name))]
CLASSES = [name for name in hil.__all__ if inspect.isclass(getattr(hil, name))]


def section(thing, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", f"{inspect.getdoc(thing)}\n", re.MULTILINE)
    return found[1] if found else ""


def described(thing, title):
    return set(re.findall(r"^    \**(\w+):", section(thing, title), re.MULTILINE))


def test_every_released_name_is_still_there():
    assert set(RELEASED.split()) <= set(hil.__all__)


def test_the_stub_lists_what_it_imports():
    listed = ast.literal_eval((ROOT / "hil" / "__init__.pyi").read_text().partition("__all__ = ")[2])
    assert sorted(listed) == hil.__all__


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_parameters_and_result_and_has_an_example(name):
    function = getattr(hil, name)
    signature = inspect.signature(function)
    assert described(function, "Args") == set(signature.parameters)
    assert ">>> " in section(function, "Examples")
    if (result := signature.return_annotation) is not None:
        assert section(function, "Returns").strip()
        if getattr(result, "__module__", "").startswith(("hil", "controllers", "firmware_bridge")):
            assert getattr(hil, result.__name__) is result


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_fields_and_the_parameters_of_its_methods(name):
    kind = getattr(hil, name)
    assert kind.__dict__["__doc__"] and not kind.__doc__.startswith(f"{name}(")
    if dataclasses.is_dataclass(kind):
        fields = {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}
        assert fields <= described(kind, "Attributes")
    for method_name, method in list(vars(kind).items()):
        method = getattr(method, "__func__", method)
        if inspect.isfunction(method) and not method_name.startswith(("_", "model_")):
            parameters = set(inspect.signature(method).parameters) - {"self", "cls"}
            assert described(method, "Args") == parameters, method_name


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS + CLASSES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for index, example in enumerate(doctest.DocTestFinder().find(getattr(hil, name), globs={"hil": hil})):
        (tmp_path / str(index)).mkdir()
        monkeypatch.chdir(tmp_path / str(index))
        assert runner.run(example).failed == 0


@pytest.mark.slow
def test_a_type_checker_sees_through_the_package(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        'import hil\nreveal_type(hil.synth("rig.toml", "log.csv").controller.beta)\nhil.sinth\n'
    )
    done = subprocess.run([sys.executable, "-m", "mypy", script], cwd=ROOT, capture_output=True, text=True)
    assert re.search(r'Revealed type is "(builtins\.)?float"', done.stdout)
    assert 'no attribute "sinth"' in done.stdout


def test_no_two_public_classes_share_a_name():
    homes = collections.defaultdict(list)
    for package in ("hil", "controllers", "firmware_bridge"):
        for path in (ROOT / package).rglob("*.py"):
            for name in re.findall(r"^class ([A-Z]\w*)", path.read_text(encoding="utf-8"), re.MULTILINE):
                homes[name].append(str(path.relative_to(ROOT)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
