"""The manual is true: its examples run, its links resolve, and its tables match the code."""

import doctest
import importlib.util
import inspect
import re
import sys
import types
from dataclasses import fields
from pathlib import Path

import pytest

import mcpsolvers
from mcpsolvers import Status
from mcpsolvers._core.options import Options
from mcpsolvers._methods.registry import _BUILT_IN, get_method

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md")), *sorted(ROOT.glob("[a-z]*/README.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCED.sub("", read(page))


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = read(page)
    blocks = [match for match in FENCED.finditer(text) if match[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def links(page):
    return re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def tables(text, *first_columns):
    """The rows of every table whose header starts so, as cells without their backticks."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = ([cell.strip(" `") for cell in row.split("|")[1:]] for row in table.splitlines())
        if tuple(cell.lower() for cell in header[: len(first_columns)]) == first_columns:
            found += rows
    return found


def defaults(options):
    return {field.name: repr(field.default) for field in fields(options)}


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """Lets an example write files, register methods and open figures without a trace."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mcpsolvers._methods.registry._methods", {})
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=page_id)
def test_the_examples_of_a_page_run(page, sandbox, monkeypatch):
    # A real module, since dataclasses and pickle look an example's definitions up by name.
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), vars(module))


def test_getting_started_shows_what_it_prints(sandbox, capsys):
    page = DOCS / "getting-started.md"
    exec("\n".join(python_blocks(page)), {})
    (shown,) = (text for language, text in FENCED.findall(read(page)) if language == "text")
    rounded = re.sub(r"-?[\d.]+e-\d\d", "0", capsys.readouterr().out)
    assert rounded.split() == shown.split()


def modules_with_examples():
    for package in ("mcpsolvers", "nlio", "mcpsolvers_ampl", "mcpsolvers_pyomo"):
        folder = Path(importlib.util.find_spec(package).origin).parent
        for path in sorted(folder.rglob("*.py")):
            if ">>> " in read(path):
                parts = path.relative_to(folder.parent).with_suffix("").parts
                yield ".".join(parts).removesuffix(".__init__")


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_docstring_examples_run(name, sandbox):
    outcome = doctest.testmod(importlib.import_module(name), verbose=False)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_and_images_resolve(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_page_and_image_is_linked_to():
    linked = {(page.parent / link.partition("#")[0]).resolve() for page in PAGES for link in links(page)}
    assert not {*DOCS.rglob("*.md"), *DOCS.rglob("*.png")} - linked


def test_the_readme_lists_every_page():
    assert not {page_id(page) for page in DOCS.glob("*.md")} - set(links(ROOT / "README.md"))


def test_every_benchmark_is_described():
    scripts = {path.name for path in (ROOT / "benchmarks").glob("*.py")}
    assert not scripts - set(links(ROOT / "benchmarks" / "README.md"))


def options_text(method):
    """A method has a page, or a section "Options of NAME" in another method's page."""
    if method == "auto":
        return prose(DOCS / "methods.md")
    texts = {}
    for page in (DOCS / "methods").glob("*.md"):
        texts[page.stem], *guests = re.split(r"^#+ Options of `?(\w+)`?$", prose(page), flags=re.MULTILINE)
        texts |= zip(guests[::2], guests[1::2], strict=True)
    return texts[method]


@pytest.mark.parametrize("method", _BUILT_IN)
def test_a_methods_table_has_its_own_options_and_defaults(method):
    own = defaults(get_method(method).options).items() - defaults(Options).items()
    rows = tables(options_text(method), "option", "default")
    assert sorted((name, default) for name, default, *_ in rows) == sorted(own)


def test_the_table_of_common_options_is_complete():
    rows = tables(prose(DOCS / "python.md"), "option", "default")
    assert [(name, default) for name, default, *_ in rows] == list(defaults(Options).items())


def test_the_status_table_is_complete():
    rows = tables(prose(DOCS / "python.md"), "status", "code")
    assert [(name, int(code)) for name, code, *_ in rows] == [(status.name, status) for status in Status]


def test_the_tables_of_arguments_and_fields_are_complete():
    text = prose(DOCS / "python.md")
    arguments = {name for cell, *_ in tables(text, "argument") for name in re.findall(r"\w+", cell)}
    assert arguments == set(inspect.signature(mcpsolvers.root_mcp).parameters)
    assert {name for name, *_ in tables(text, "field")} == set(mcpsolvers.solve_lcp([[1]], [-1]))
