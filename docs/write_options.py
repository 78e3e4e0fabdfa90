"""Write docs/reference/options.md from the option classes: python docs/write_options.py"""

from pathlib import Path

from mcpsolvers._batch import BatchOptions
from mcpsolvers._core.options import Options, describe_options
from mcpsolvers._inequalities.monitor import InequalityOptions
from mcpsolvers._methods.registry import _BUILT_IN, get_method
from mcpsolvers._solutions.budget import SearchOptions
from mcpsolvers._vi.penalty import ExactPenaltyOptions

PAGE = Path(__file__).parent / "reference" / "options.md"
OPENING = """\
<!-- Written by docs/write_options.py. Change the option classes, and run that again. -->

# Options

Pass options as a dict, as in `root_mcp(..., options={"time_limit": 60})`. The methods' options have the
same names in Pyomo and on the command line. An unknown name, or a value out of range, is an error.
"""


def section(title, introduction, options):
    """A table of the options, without those that the class inherits unchanged from the common ones."""
    inherited = describe_options(Options) if Options in options.__mro__[1:] else []
    rows = [row for row in describe_options(options) if row not in inherited]
    lines = [f"## {title}", "", introduction, "", "| Option | Default | Meaning |", "|---|---|---|"]
    for name, default, doc in rows:
        meaning = doc.replace("|", r"\|")
        lines.append(f"| `{name}` | `{default!r}` | {meaning} |")
    return "\n".join(lines) + "\n"


def text():
    pages = {"auto": "methods.md", "sbdiff": "methods/proxi.md#sbdiff"}
    sections = [
        OPENING,
        section("Common options", "Every method takes these. Some have another `maxiter`.", Options),
    ]
    for name in sorted(_BUILT_IN):
        link = f"[`{name}`](../{pages.get(name, f'methods/{name}.md')})"
        sections.append(section(name, f"For the method {link}.", get_method(name).options))
    sections += [
        section("exact_penalty", "For that method of [`solve_vi`](../vi.md#methods).", ExactPenaltyOptions),
        section(
            "find_solutions",
            "[`find_solutions`](../solutions.md) also takes the common options.",
            SearchOptions,
        ),
        section("root_mcp_batch", "A [batch](../batches.md) takes only these.", BatchOptions),
        section(
            "solve_inequalities",
            "[`solve_inequalities`](../inequalities.md) takes only these.",
            InequalityOptions,
        ),
    ]
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
