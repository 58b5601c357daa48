"""The reference is complete: every public name and parameter, setting, status and error code."""

import ast
import doctest
import inspect
import re
import runpy
import typing
from pathlib import Path

import pytest

import dss_models
import dssopf
from dssopf.formulations.base import Status

ROOT = Path(__file__).resolve().parents[1]
MODULES = (dssopf, dssopf.controls, dssopf.load_models, dss_models)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value)]


def sections(value):
    """The text under each NumPy-style heading of a docstring."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "")
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def described(value, heading):
    """The names that have a description under a heading."""
    entries = re.findall(r"(?m)^(\S[^:\n]*).*\n +\S", sections(value).get(heading, ""))
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_result_errors_and_use(name):
    function = PUBLIC[name]
    assert described(function, "Parameters") == parameters(function)
    wanted = {"Examples"}
    if inspect.signature(function).return_annotation not in (None, "None"):
        wanted.add("Returns")
    if name.count(".") == 1:
        wanted.add("Raises")
    assert wanted <= set(sections(function))


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_documents_its_members(name):
    kind, missing = PUBLIC[name], []
    assert kind.__doc__ and not kind.__doc__.startswith(f"{kind.__name__}(")
    own = [base for base in kind.__mro__ if base.__module__.startswith("dssopf")]
    attributes = {key for base in own for key in described(base, "Attributes")}
    shared = described(kind, "Other Parameters")  # those that many methods have
    members = {key for base in own for key in (*vars(base), *inspect.get_annotations(base))}
    for key in sorted(key for key in members if not key.startswith("_")):
        member = getattr(kind, key, None)
        if inspect.isfunction(member):
            lacking = parameters(member) - described(member, "Parameters") - shared
            missing += [f"{key}({parameter})" for parameter in sorted(lacking)]
        if inspect.isfunction(member) or hasattr(member, "fget") or hasattr(member, "func"):
            documented = bool(inspect.getdoc(member))
        else:
            documented = key in attributes
        if not documented:
            missing.append(key)
    assert missing == []


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    from dssopf.controls import registry

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "CONTROLS", dict(registry.CONTROLS))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, value in PUBLIC.items():
        names = {"dssopf": dssopf, "dss_models": dss_models}
        for example in doctest.DocTestFinder().find(value, name, module=False, globs=names):
            runner.run(example)
    assert runner.tries >= len(FUNCTIONS) and runner.failures == 0


def test_the_page_of_settings_is_current():
    script = runpy.run_path(str(ROOT / "docs/settings_page.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run docs/settings_page.py"


def listed(start, end=None):
    """The words in the first column of the tables between two headings of errors.md."""
    text = (ROOT / "docs/errors.md").read_text("utf-8").partition(f"\n## {start}\n")[2]
    text = text.partition(f"\n## {end}\n")[0]
    cells = re.findall(r"(?m)^\| (`[^|]*)\|", text)
    return sorted(word for cell in cells for word in re.findall(r"`(\w+)`", cell))


def test_every_status_is_listed_once():
    others = ["converged", "failed", "not_applicable"]  # of a power flow, a batch, a comparison
    assert listed("Solver status", "Error codes") == sorted({*typing.get_args(Status), *others})


def words_in(node):
    """The texts that an expression may give, if they have the form of a code."""
    if isinstance(node, ast.IfExp):
        return words_in(node.body) | words_in(node.orelse)
    if isinstance(node, ast.Constant) and re.fullmatch(r"[a-z]+(_[a-z]+)+", str(node.value)):
        return {node.value}
    return set()


def test_every_error_code_is_listed_once():
    raised, anywhere = set(), set()
    makes_an_error = r"(?<!Value)(?<!Key)(?<!Attribute)Error$|(^|\.|_)(error|refusal|fail)$"
    for path in (ROOT / "dssopf").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            anywhere |= words_in(node)
            if isinstance(node, ast.Call) and re.search(makes_an_error, ast.unparse(node.func)):
                raised.update(*map(words_in, node.args[:2]))
            elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "code":
                raised |= words_in(node.value)
    codes = listed("Error codes")
    assert len(codes) == len(set(codes))
    assert raised - set(codes) == set(), "add these to docs/errors.md"
    assert set(codes) - anywhere == set(), "nothing raises these"


def test_the_changelog_and_the_citation_name_this_release():
    assert f"\n## {dssopf.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert f"\nversion: {dssopf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
