"""The manual's tables of options against the options themselves."""

import re
from pathlib import Path

from mcpsolvers._core.options import Options, describe_options
from mcpsolvers._methods.registry import get_method

PAGES = Path(__file__).resolve().parents[2] / "docs" / "methods"


def assert_options_documented(method, page, heading="## Options"):
    """The table under `heading` has exactly the method's own options, with their defaults."""
    section = (PAGES / page).read_text(encoding="utf-8").split(heading + "\n")[1].split("\n#")[0]
    table = dict(re.findall(r"^\| `(\w+)` \| `([^`]*)` \|", section, re.MULTILINE))
    shared = [entry[:2] for entry in describe_options(Options)]
    own = [entry[:2] for entry in describe_options(get_method(method).options)]
    assert table == {name: repr(default) for name, default in own if (name, default) not in shared}
