"""The manual is true: its examples run, its links resolve, and its tables match the code."""

import doctest
import importlib.util
import inspect
import re
import runpy
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import mcpsolvers
from mcpsolvers import Status

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
PAGES = [
    *(ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")),
    *(ROOT / name / "README.md" for name in ("benchmarks", "examples")),
    *sorted(DOCS.rglob("*.md")),
]
MODULES = {
    "mcpsolvers": "mcpsolvers",
    "mcpsolvers.plot": "plot",
    "mcpsolvers.problems": "problems",
    "mcpsolvers_pyomo": "pyomo",
    "nlio": "nlio",
}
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


def words(output):
    """What an example printed, with rounding errors as 0."""
    return re.sub(r"-?[\d.]+e-\d\d", "0", output).split()


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """Lets an example write files, register methods and open figures without a trace."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mcpsolvers._methods.registry._methods", {})
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def run_page(page, monkeypatch):
    # A real module, since dataclasses and pickle look an example's definitions up by name.
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), vars(module))
    return module


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p) and p not in TUTORIALS], ids=page_id)
def test_the_examples_of_a_page_run(page, sandbox, monkeypatch):
    run_page(page, monkeypatch)


def check_power_market(page):
    """Against the prices at which the plants' supply curves meet demand."""
    capacity, cost, rise, rate = page.plants.to_numpy().T

    def supply(price, carbon):
        return np.clip((price - cost - rate * carbon) / rise, 0, capacity)

    def price(period, carbon):
        top = page.top_price[period]
        return brentq(lambda p: supply(p, carbon).sum() - (top - p) / page.slope, 0, top)

    def emissions(carbon):
        return sum(h * rate @ supply(price(t, carbon), carbon) for t, h in page.hours.items()) / 1000

    carbon = page.table.index
    assert list(page.table["price[peak]"]) == pytest.approx([price("peak", c) for c in carbon])
    assert list(page.emissions) == pytest.approx([emissions(c) for c in carbon])
    assert emissions(page.permit_price) == pytest.approx(150)


def check_general_equilibrium(page):
    """Against Walras's law, and the first welfare theorem: real income is greatest without a tax."""
    assert abs(page.results.fun[:, 3]).max() < 1e-6
    assert page.income.argmax() == 0
    assert page.results.x[page.taxes == 0.1][0] == pytest.approx(page.benchmark, abs=1e-6)
    # What the text says of the draft: it solves, and the market for goods shows the leak.
    draft = mcpsolvers.root_mcp(page.economy, page.benchmark, (page.lower, page.upper), args=(0.25,))
    assert draft.success and draft.fun[3] > 1


def check_best_policy(page):
    """Against the formulas: with both plants inside their limits, the emissions are (464 - 5.2 tax) / 9."""
    assert page.capped.p["tax"] == pytest.approx((464 - 9 * 32) / 5.2)
    assert [page.nearby.p["tax"], page.best.p["tax"]] == pytest.approx([105 / 0.8, 464 / 10.4])
    assert page.limit.p == pytest.approx(100 - 48)


def check_groundwater(page):
    """Against the conditions, and the conservation of water."""
    loss = page.net_loss(page.pumped.x, page.pumping)
    assert abs(np.maximum(loss, page.pumped.x - page.ground.ravel())).max() < 1e-6
    assert page.streams + page.sea == pytest.approx(page.rain * (page.N * page.spacing) ** 2 / 1e6)
    assert page.streams + page.sea - page.streams_left - page.sea_left == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("page", TUTORIALS, ids=page_id)
def test_a_tutorial_prints_and_draws_what_it_shows(page, sandbox, monkeypatch, capsys):
    module = run_page(page, monkeypatch)
    shown = "".join(text for language, text in FENCED.findall(read(page)) if language == "text")
    assert words(capsys.readouterr().out) == shown.split()
    pictures = {Path(link).name for link in links(page) if link.endswith(".png")}
    assert pictures and pictures == {path.name for path in Path().glob("*.png")}
    globals()[f"check_{page.stem.replace('-', '_')}"](module)


@pytest.mark.parametrize("name", ["getting-started.md", "troubleshooting.md"])
def test_a_page_shows_what_it_prints(name, sandbox, capsys):
    exec("\n".join(python_blocks(DOCS / name)), {})
    shown = "".join(text for language, text in FENCED.findall(read(DOCS / name)) if language == "text")
    assert words(capsys.readouterr().out) == shown.split()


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


def test_the_page_of_options_is_current():
    script = runpy.run_path(str(DOCS / "write_options.py"))
    assert read(script["PAGE"]) == script["text"](), "run: python docs/write_options.py"


@pytest.mark.parametrize("name", MODULES)
def test_the_reference_has_every_public_name(name):
    listed = re.findall(
        r"^\.\. auto(?:function|class):: (\w+)",
        read(DOCS / "reference" / f"{MODULES[name]}.rst"),
        re.MULTILINE,
    )
    assert sorted(listed) == sorted(importlib.import_module(name).__all__)


@pytest.mark.parametrize("name", MODULES)
def test_the_docstrings_describe_every_argument(name):
    module = importlib.import_module(name)
    missing = []
    for function in filter(inspect.isfunction, (getattr(module, public) for public in module.__all__)):
        entries = re.findall(r"^([\w*, ]+)(?: : .*)?$", inspect.getdoc(function), re.MULTILINE)
        described = set(re.findall(r"\w+", " ".join(entries)))
        missing += [
            (function.__name__, p) for p in inspect.signature(function).parameters if p not in described
        ]
    assert not missing


def test_the_citation_and_the_changes_name_this_version():
    assert f"\nversion: {mcpsolvers.__version__}\n" in read(ROOT / "CITATION.cff")
    assert mcpsolvers.__version__ in read(ROOT / "CHANGELOG.md")


def test_troubleshooting_explains_every_failure():
    rows = tables(prose(DOCS / "troubleshooting.md"), "status", "meaning")
    explained = {name for cell, *_ in rows for name in re.findall(r"\w+", cell)}
    assert explained == {status.name for status in Status} - {"SOLVED", "ACCEPTABLE"}


def test_the_reference_lists_every_field_of_a_result():
    listed = re.findall(r"^ +- ``(\w+)``:", mcpsolvers.root_mcp.__doc__, re.MULTILINE)
    assert sorted(listed) == sorted(mcpsolvers.solve_lcp([[1]], [-1]))
