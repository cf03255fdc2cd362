"""The API reference is complete, its examples run, and its page is up to date.

docs/api.md is made from the public docstrings and signatures, and from the descriptions of the study's keys. After
changing any of them, rewrite the page with `python tests/test_api_reference.py`.
"""

import doctest
import inspect
import json
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import pytest

import claimlayer
import claimlayer_sim
from claimlayer.study.section import Section

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
NOT_CONSTRUCTED_BY_USERS = ("Book", "FittedModel", "SavedModel", "Result", "History")
SECTION_HEADING = re.compile(r"^([A-Z][A-Za-z ]+)\n-{3,}\n", re.MULTILINE)
LIST_SECTIONS = ("Parameters", "Returns", "Raises", "Attributes")
INTRODUCTION = """\
# API reference

Every public name of `claimlayer` and `claimlayer_sim`. [In Python](python.md) shows how they fit together, and
[The study file](study-file.md) explains the settings.

This page is generated. To change it, edit the docstrings and run `python tests/test_api_reference.py`."""


@dataclass(frozen=True)
class Entry:
    """A public class or function, or a method or property of a public class."""

    name: str
    value: object
    is_member: bool = False

    @property
    def docstring(self):
        # Not inspect.getdoc, which would let a class pass with the docstring of its base.
        return inspect.cleandoc(self.value.__doc__ or "")

    @property
    def is_called_by_users(self):
        if inspect.isclass(self.value):
            return self.name not in NOT_CONSTRUCTED_BY_USERS
        return inspect.isroutine(self.value)

    @property
    def signature(self):
        """The signature as a caller sees it, with no `self`."""
        signature = inspect.signature(self.value.__init__ if inspect.isclass(self.value) else self.value)
        parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
        return signature.replace(parameters=parameters)


def member_names(cls):
    """The public names that a class has from our code, and not from a library's, in order of definition."""
    names = []
    for base in cls.__mro__:
        if base.__module__.startswith("claimlayer"):
            names += [name for name in vars(base) if not name.startswith(("_", "model_"))]
    return list(dict.fromkeys(names))


def public_entries():
    """Every public class and function once, with each class followed by its methods and properties."""
    exported = {}
    for package in (claimlayer, claimlayer_sim):
        exported |= {name: getattr(package, name) for name in package.__all__}
    entries = []
    for name, value in exported.items():
        if inspect.isfunction(value):
            entries.append(Entry(name, value))
        elif inspect.isclass(value):
            entries.append(Entry(name, value))
            for member_name in member_names(value):
                member = getattr(value, member_name)
                if inspect.isroutine(member) or isinstance(member, property):
                    entries.append(Entry(f"{name}.{member_name}", member, is_member=True))
    return entries


def split_docstring(docstring):
    """The opening text of a numpydoc docstring, and the text of each section by its heading."""
    opening, *rest = SECTION_HEADING.split(docstring)
    return opening.strip(), {heading: text.strip() for heading, text in zip(rest[::2], rest[1::2], strict=True)}


def list_items(text):
    """The items of a section such as Parameters, each as its name, its type and its description."""
    items = []
    for item in re.split(r"\n(?=\S)", text):
        first_line, _, description = item.partition("\n")
        name, _, type_name = first_line.partition(" : ")
        items.append((name.strip(), type_name.strip(), " ".join(description.split())))
    return items


def omissions(entry):
    """What an entry's docstring lacks."""
    opening, sections = split_docstring(entry.docstring)
    lacking = [] if opening else ["a summary"]
    if not entry.is_called_by_users:
        return lacking
    documented = set()
    for names, _, description in list_items(sections.get("Parameters", "")):
        if description:
            documented |= {name.strip(" *") for name in names.split(",")}
    lacking += [f"the parameter {name}" for name in entry.signature.parameters if name not in documented]
    returns_a_value = not inspect.isclass(entry.value) and entry.signature.return_annotation not in (None, "None")
    if returns_a_value and not sections.get("Returns"):
        lacking.append("Returns")
    if ">>>" not in sections.get("Examples", ""):
        lacking.append("an example")
    return lacking


def sections_in(annotation):
    """The classes of study section that a key's type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for part in get_args(annotation) for section in sections_in(part)]


def study_keys(section=claimlayer.Study, prefix=""):
    """Every key of a study by its dotted name, with its pydantic field."""
    for name, field in section.model_fields.items():
        yield prefix + name, field
        for subsection in sections_in(field.annotation):
            yield from study_keys(subsection, f"{prefix}{name}.")


def call_of(entry):
    """How an entry is called. The types are left to the list of parameters, which gives them in words."""
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in entry.signature.parameters.values()]
    call = f"{entry.name}{inspect.Signature(parameters)}"
    return textwrap.fill(call, 120, subsequent_indent="    ")


def render_list(text):
    lines = []
    for name, type_name, description in list_items(text):
        line = f"- `{name}`"
        if type_name:
            line += f" ({type_name})"
        if description:
            line += f": {description}"
        lines.append(textwrap.fill(line, 120, subsequent_indent="  ", break_on_hyphens=False))
    return "\n".join(lines)


def render_examples(text):
    """Fence each paragraph of code as `pycon`, since test_docs.py would run a `python` fence as a script."""
    paragraphs = []
    for paragraph in text.split("\n\n"):
        prose, prompt, code = paragraph.partition(">>>")
        if prose.strip():
            paragraphs.append(prose.strip())
        if prompt:
            paragraphs.append(f"```pycon\n{prompt}{code}\n```")
    return "\n\n".join(paragraphs)


def render_entry(entry):
    opening, sections = split_docstring(entry.docstring)
    parts = [f"### `{entry.name}`" if entry.is_member else f"## `{entry.name}`"]
    if entry.is_called_by_users:
        parts.append(f"```text\n{call_of(entry)}\n```")
    parts.append(opening)
    for heading, text in sections.items():
        if heading in LIST_SECTIONS:
            text = render_list(text)
        elif heading == "Examples":
            text = render_examples(text)
        parts += [f"**{heading}**", text]
    return "\n\n".join(part for part in parts if part)


def render_contents(entries):
    rows = ["| Name | Purpose |", "|---|---|"]
    for entry in entries:
        if not entry.is_member:
            summary = entry.docstring.partition("\n")[0]
            rows.append(f"| [`{entry.name}`](#{entry.name.lower()}) | {summary} |")
    return "\n".join(rows)


def render_scenarios():
    lines = ["## `SCENARIOS`", ""]
    lines += ["`claimlayer_sim.SCENARIOS` gives the parameters that `simulate` takes, with their defaults.", ""]
    lines += ["| Scenario | Parameters |", "|---|---|"]
    for scenario, defaults in claimlayer_sim.SCENARIOS.items():
        parameters = ", ".join(f"`{name}={default!r}`" for name, default in defaults.items())
        lines.append(f"| `{scenario}` | {parameters} |")
    return "\n".join(lines)


def default_of(field):
    """A key's default as a study file would spell it. It is blank where there is none, or it is not a plain value."""
    if field.is_required():
        return "required"
    default = field.default
    if isinstance(default, str | int | float | tuple) and default not in ("", ()):
        return f"`{json.dumps(default)}`"
    return ""


def render_study_keys():
    lines = ["## Study keys", "", "The settings that `Study` takes. A dot leads into a section.", ""]
    lines += ["| Key | Default | Meaning |", "|---|---|---|"]
    lines += [f"| `{key}` | {default_of(field)} | {field.description} |" for key, field in study_keys()]
    return "\n".join(lines)


def render_page():
    parts = [INTRODUCTION, render_contents(ENTRIES), *map(render_entry, ENTRIES)]
    return "\n\n".join([*parts, render_scenarios(), render_study_keys()]) + "\n"


ENTRIES = public_entries()


def entry_name(entry):
    return entry.name


def test_page_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == render_page(), "Run: python tests/test_api_reference.py"


@pytest.mark.parametrize("entry", ENTRIES, ids=entry_name)
def test_docstring_gives_every_parameter_the_return_and_an_example(entry):
    assert omissions(entry) == []


def test_an_incomplete_docstring_would_be_found():
    def scale(amount, factor):
        """Scale an amount.

        Parameters
        ----------
        amount : float
            The amount.
        """

    assert omissions(Entry("scale", scale)) == ["the parameter factor", "Returns", "an example"]


@pytest.mark.parametrize("entry", [entry for entry in ENTRIES if ">>>" in entry.docstring], ids=entry_name)
def test_example_runs_and_leaves_no_files(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(entry.docstring, {}, entry.name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.failed == 0, "".join(report)
    assert list(tmp_path.iterdir()) == []


def test_every_study_key_has_a_description():
    assert [key for key, field in study_keys() if not field.description] == []


if __name__ == "__main__":
    PAGE.write_text(render_page(), encoding="utf-8", newline="\n")
