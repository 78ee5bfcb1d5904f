"""A program written against an earlier release keeps working.

public_0.1.txt was printed from that release; never edit it. Each line holds a name and its arguments, or a
command and its flags.
"""

import functools
import inspect
from pathlib import Path

import pytest

import streamcal
import streamcal.simulate
from streamcal.cli import main

LINES = Path(__file__).with_name("public_0.1.txt").read_text().splitlines()


def test_every_flag_is_still_taken():
    for line in (line for line in LINES if line.startswith("$")):
        names, _, flags = line[1:].partition(":")
        command = functools.reduce(lambda group, name: group.get_command(None, name), names.split(), main)
        present = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert set(flags.split()) <= present, line


@pytest.mark.parametrize("line", [line for line in LINES if line[0] != "$"], ids=lambda line: line.split()[0])
def test_every_name_is_still_there_and_takes_its_arguments(line):
    path, *arguments = line.split()
    *owners, name = path.split(".")[1:]
    owner = functools.reduce(getattr, owners, streamcal)
    if name in getattr(owner, "__dataclass_fields__", ()):
        return
    found = getattr(owner, name)
    if arguments and arguments[0].startswith("="):
        assert found == int(arguments[0][1:])
    elif arguments or inspect.isfunction(found):
        check_arguments(
            arguments, [one for one in inspect.signature(found).parameters.values() if one.name != "self"]
        )


def check_arguments(old, parameters):
    by_name = {one.name: one for one in parameters}
    positional = [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]
    is_keyword = False
    for place, argument in enumerate(old):
        name, _, default = argument.partition("=")
        if name.startswith("*"):
            is_keyword = True
            assert name == "*" or any(one.kind is one.VAR_KEYWORD for one in parameters)
            continue
        parameter = by_name.pop(name)
        assert is_keyword or positional[place] == name
        if default:
            assert parameter.default is not parameter.empty
            assert default in ("...", repr(parameter.default).replace(" ", "")), name
    for new in by_name.values():
        assert new.default is not new.empty or new.kind is new.VAR_KEYWORD, new.name


@pytest.mark.parametrize("path", ["run", "replay", "basis train", "extract", "report"])
def test_a_commands_options_are_its_functions_keywords(path):
    command = functools.reduce(lambda group, name: group.get_command(None, name), path.split(), main)
    keywords = inspect.signature(getattr(streamcal, path.split()[-1])).parameters
    options = {option.name for option in command.params if option.param_type_name == "option"}
    assert options <= keywords.keys()
