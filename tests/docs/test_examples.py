"""Sybil runs the examples of the manual and of the docstrings: each page from top to bottom, in an empty folder.

| Fenced block | What happens |
|---|---|
| `python` | It is run |
| `pycon` | It is run as a doctest |
| `console` | Each `$` line is run. What follows it, if anything, is its output, with or without standard error |
| any, with `title="NAME"` | It is written to that file |
| `sh` | It is not run, so it is only for what installs or needs a cluster. Its `tablecombine` flags must exist |

In shown output `...` stands for any text, and runs of white space are alike. Docstrings have `tc`, `pd` and `np`.
"""

import contextlib
import doctest
import io
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sybil import Region, Sybil
from sybil.document import PythonDocStringDocument
from sybil.evaluators.doctest import NUMBER, DocTestEvaluator
from sybil.example import SybilFailure
from sybil.parsers.abstract.doctest import DocTestStringParser
from sybil.parsers.markdown import PythonCodeBlockParser
from sybil.parsers.rest import DocTestParser

import tablecombine as tc
from tablecombine.cli.main import _parser, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "datasets/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [path for path in sorted((ROOT / "tablecombine").rglob("*.py")) if ">>> " in path.read_text("utf-8")]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
FENCE = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.M | re.S)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.M)


def words_of(command):
    """The arguments of a plain `tablecombine` command; None for one that needs a shell."""
    words = shlex.split(command.replace("\\\n", " "), comments=True)
    plain = not any(re.match(r"[|&;]|\d?>|<$", word) or re.fullmatch(r"\S*\*\.\w+", word) for word in words)
    return words[1:] if words[:1] == ["tablecombine"] and plain else None


def run(command):
    """The exit status, standard output and standard error."""
    if command.startswith("cd "):
        os.chdir(shlex.split(command)[1])
        return 0, "", ""
    if (words := words_of(command)) is None:
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(["bash", "-c", command], capture_output=True, text=True, env=os.environ | path)
        return done.returncode, done.stdout, done.stderr
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def shortened(text):
    """Digits past the seventh decimal place differ between machines."""
    return re.sub(r"\d+\.\d{8,}(e[+-]\d+)?", lambda number: f"{float(number[0]):.5g}", text)


def console(example):
    _, *pieces = COMMAND.split(example.parsed)
    if not pieces:
        return "A console block needs a line that starts with `$ `."
    for command, shown in zip(pieces[::2], pieces[1::2], strict=True):
        status, out, err = run(command)
        if status and "tablecombine: error:" not in shown:
            return f"$ {command}\nexit status {status}\n{out}{err}"
        matches = (
            doctest.OutputChecker().check_output(shortened(shown), shortened(t), FLAGS) for t in (out, out + err)
        )
        if shown.strip() and not any(matches):
            return f"$ {command}\nThe page shows:\n{shown}\nThe command prints:\n{out}{err}"
    return None


def shell(example):
    for line in example.parsed.replace("\\\n", " ").splitlines():
        if line.startswith("tablecombine ") and (words := words_of(line)) and "--help" not in words:
            _parser(words[0]).parse_args(words)


def write(example):
    name, text = example.parsed
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, "utf-8")


def other_blocks(document):
    for block in FENCE.finditer(document.text):
        language, name, text = block.groups()
        if name:
            yield Region(*block.span(), (name, text), write)
        elif language in ("console", "sh"):
            yield Region(*block.span(), text, console if language == "console" else shell)
        elif language == "pycon":
            for region in DocTestStringParser(DocTestEvaluator(FLAGS | NUMBER))(text, document.path):
                region.start, region.end = region.start + block.start(3), region.end + block.start(3)
                yield region


MANUAL = Sybil([PythonCodeBlockParser(doctest_optionflags=FLAGS | NUMBER), other_blocks])
DOCSTRINGS = Sybil([DocTestParser(FLAGS | NUMBER)], document_types={".py": PythonDocStringDocument})


def failures(document):
    """Every example is tried, so that one run shows all that is stale."""
    for example in document.examples():
        try:
            example.evaluate()
        except SybilFailure as failure:
            yield str(failure)


@pytest.mark.parametrize("path", [*PAGES, *MODULES], ids=lambda path: path.relative_to(ROOT).as_posix())
def test_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document = (MANUAL if path.suffix == ".md" else DOCSTRINGS).parse(path)
    document.namespace.update({} if path.suffix == ".md" else {"tc": tc, "pd": pd, "np": np})
    if found := list(failures(document)):
        pytest.fail("\n\n".join(found), pytrace=False)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_no_example_escapes(path):
    text = path.read_text("utf-8")
    assert "```" not in FENCE.sub("", text), "a block is indented, or has no language"
    for language, name, body in FENCE.findall(text):
        assert name or language in ("python", "pycon", "console", "sh", "toml", "csv", "text", "mermaid")
        assert language in ("pycon", "console") or not re.search(r"^(>>>|\$) ", body, re.M), body
        if language == "sh":
            assert not re.search(r"^tablecombine (?!.*--scheduler)", body, re.M), f"make it a console block:\n{body}"
        if language == "toml":
            tomllib.loads(body)


@pytest.mark.parametrize(
    ("page", "stale"),
    [
        ("```console\n$ tablecombine --version\ntablecombine ...\n```\n", 0),
        ("```console\n$ tablecombine --version\ntablecombine 0.0.0\n```\n", 1),
        ("```console\n$ tablecombine fit absent.toml\n```\n", 1),
        ('```csv title="a.csv"\nx,y\n```\n\n```console\n$ cat a.csv\nx,y\n```\n', 0),
        ("```python\nx = 2\n```\n\n```pycon\n>>> x\n2\n>>> x + 1\n4\n```\n", 1),
    ],
)
def test_stale_output_is_found(page, stale, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.md").write_text(page)
    assert len(list(failures(MANUAL.parse(tmp_path / "page.md")))) == stale
