"""The reference pages list all that there is, and nothing else."""

import re
from pathlib import Path

import pytest
from api.public_surface import subcommands

import tablecombine as tc
from tablecombine.cli.main import COMMANDS, _parser

DOCS = Path(__file__).parents[2] / "docs"


def flags_in(text):
    return set(re.findall(r"`(--[\w-]+)", text))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_is_listed_with_its_flags(command):
    commands, shared = (DOCS / "commands.md").read_text("utf-8").split("## Shared flags")
    (row,) = re.findall(rf"^\| \[?`{command}\b.*", commands, re.M)
    actions = subcommands(_parser(command))[command]._actions
    flags = {flag for action in actions for flag in action.option_strings if flag.startswith("--")} - {"--help"}
    assert not flags - flags_in(row) - flags_in(shared), "these are not on the page"
    assert not flags_in(row) - flags, "the command has no such flags"


def test_every_public_name_is_in_the_api_reference():
    listed = {name.rpartition(".")[2] for name in re.findall(r"^::: (\S+)", (DOCS / "api.md").read_text("utf-8"), re.M)}
    assert not {*tc.__all__, *tc.actuarial.__all__} - listed - {"__version__", "actuarial"}
