"""A setting is declared once, and whatever repeats it is held to that declaration."""

import inspect
import logging
import typing

import pytest

import dssopf
from dssopf import formulations
from dssopf.api.keywords import SolveKeywords, StudyKeywords
from dssopf.cli.app import app, run_command
from dssopf.problem.settings import declarations
from dssopf.problem.study import Study

DECLARED = {declared.key: declared for declared in declarations(Study)}


def words(hint):
    if typing.get_origin(hint) is typing.Literal:
        return set(typing.get_args(hint))
    return {word for part in typing.get_args(hint) for word in words(part)}


def test_the_typed_keywords_are_the_studys_keys_and_the_formulations_options():
    assert set(StudyKeywords.__annotations__) == set(DECLARED)
    hints = {key: declared.hint for key, declared in DECLARED.items()}
    for name in formulations.FORMULATIONS:
        hints |= typing.get_type_hints(formulations.module(name).Options)
    keywords = typing.get_type_hints(SolveKeywords)
    assert set(keywords) == set(hints)
    for key, hint in hints.items():
        if typing.get_origin(hint) is typing.Literal:
            assert words(keywords[key]) == words(hint), key
        elif hint in (int, float, bool):
            assert hint in (keywords[key], *typing.get_args(keywords[key])), key


@pytest.mark.parametrize("name", ["solve", "build", "validate", "compare", "batch"])
def test_public_functions_take_typed_keywords(name):
    annotation = inspect.signature(getattr(dssopf, name)).parameters["settings"].annotation
    assert "Keywords" in str(annotation)


def test_run_has_each_declared_flag_with_its_help():
    flags = {flag.name: flag for flag in app.commands["run"].params}
    for key, declared in DECLARED.items():
        assert (key in flags) == (declared.flag is not None), key
        assert key not in flags or flags[key].help.startswith(declared.help)


def test_the_stages_are_logged_under_the_packages_name(caplog):
    with caplog.at_level(logging.INFO, "dssopf"):
        dssopf.validate(dssopf.solve("ieee13_pv"))
    assert all(record.name.startswith("dssopf.") for record in caplog.records)
    assert "loaded ieee13_pv.dss" in caplog.text and "solving with exact" in caplog.text


def test_verbose_logs_on_standard_error_for_that_command_alone(capsys):
    assert run_command(["flow", "ieee13", "-vv"]) == 0
    logged = capsys.readouterr().err
    assert "loaded ieee13.dss" in logged and "OpenDSS: " in logged
    assert run_command(["flow", "ieee13"]) == 0
    assert capsys.readouterr().err == ""
