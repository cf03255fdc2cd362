"""The manual's examples run as they stand, its keys exist and its links lead somewhere.

Each page runs in a folder of its own, from top to bottom: `python` blocks, and the `claimlayer` lines of `sh` blocks.
A `toml` block that starts with `# NAME.toml` is written to that file. Other fences are not run.
"""

import contextlib
import io
import re
import shlex
import textwrap
import tomllib
from pathlib import Path
from typing import get_args
from urllib.parse import unquote

import pytest

import claimlayer
from claimlayer.cli.main import app
from claimlayer.study.section import Section
from claimlayer_sim import SCENARIOS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
for_every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The language and the code of each fenced block in a page."""
    return [(language, textwrap.dedent(code)) for language, code in FENCE.findall(page.read_text(encoding="utf-8"))]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def words_in_code(*names):
    """The words that the named pages put in backticks."""
    text = "\n".join(prose(ROOT / "docs" / name) for name in names)
    return {word for span in re.findall(r"`([^`]+)`", text) for word in re.findall(r"[\w-]+", span)}


def sections_in(annotation):
    """The classes of study section that a key's type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for part in get_args(annotation) for section in sections_in(part)]


def valid_keys(section=claimlayer.Study, path=()):
    """Every key of a study, as the path of names that leads to it."""
    for name, field in section.model_fields.items():
        yield (*path, name)
        for inner in sections_in(field.annotation):
            yield from valid_keys(inner, (*path, name))


def unknown_keys(settings, section=claimlayer.Study):
    """The keys in some settings that a study does not have. The values are not checked, as examples are fragments."""
    for name, value in settings.items():
        if name not in section.model_fields:
            yield name
            continue
        for inner in sections_in(section.model_fields[name].annotation):
            for table in value if isinstance(value, list) else [value]:
                if isinstance(table, dict):
                    yield from (f"{name}.{key}" for key in unknown_keys(table, inner))


def run_command(line):
    """Run a `claimlayer` line in this process, so that the libraries are imported and compiled once."""
    arguments = shlex.split(line, comments=True)[1:]
    target = None
    if arguments[-2:-1] == [">"]:
        arguments, target = arguments[:-2], Path(arguments[-1])
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = app(arguments, prog_name="claimlayer", standalone_mode=False)
    assert not status, line
    if target:
        target.write_text(output.getvalue(), encoding="utf-8")


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@for_every_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code, encoding="utf-8")
            claimlayer.Study.load(named[1])
        elif language == "python":
            exec(compile(code, f"<example in {page.name}>", "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("claimlayer "):
                    run_command(line)


@for_every_page
def test_study_examples_use_only_valid_keys(page):
    studies = [tomllib.loads(code) for language, code in blocks(page) if language == "toml"]
    assert [key for settings in studies for key in unknown_keys(settings)] == []


def test_a_misspelt_key_would_be_found():
    settings = {"model": {"exclude": [{"origin": 2020, "ages": 24}], "factors": {"24": 1.5}}, "range": {}}
    assert list(unknown_keys(settings)) == ["model.exclude.ages", "range"]


@for_every_page
def test_links_and_images_resolve(page):
    text = re.sub(r"`[^`\n]+`", "", prose(page))
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'(?:src|href)="([^"]+)"', text):
        if not re.match(r"\w+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
                broken.append(link)
    assert broken == []


def test_every_study_key_is_named():
    named = words_in_code("study-file.md", "input.md")
    assert [".".join(key) for key in valid_keys() if key[-1] not in named] == []


def test_every_public_name_and_scenario_is_named():
    assert {*claimlayer.__all__, *SCENARIOS} - words_in_code("results.md", "python.md") == set()
