"""The manual's snippets run and print what it says, and its tables match the code."""

import doctest
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from published import thesis
from pyomo_maximin import MaximinSolver
from pyomo_maximin._interface.options import method_settings, resolve
from pyomo_maximin._run.status import Status
from reference import solve

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
NEEDS = {"global.md": ["pyscipopt"], "migrating.md": ["pyscipopt"], "phi.md": ["matplotlib", "pandas"]}
SNIPPET = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def table(heading):
    section = text("options.md").partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in section.splitlines() if line.startswith("| `")]


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in text(page)])
def test_the_snippets_print_what_the_page_says(page, capsys, monkeypatch, tmp_path):
    if not all(map(find_spec, NEEDS.get(page, []))):
        pytest.skip(f"needs {NEEDS[page]}")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, expected in SNIPPET.findall(text(page)):
        exec(code, names)
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(expected, printed, doctest.ELLIPSIS), printed


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_to_files(page):
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text(page))
    assert [link for link in links if not (PAGES[page].parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_to_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", text(page)):
        headings = re.findall(r"^#+ (.*)", text(Path(target).name or page), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_table_of_options_matches_the_code():
    defaults = dict(MaximinSolver.CONFIG.items()) | vars(method_settings(resolve()))
    expected = [
        [f"`{name}`", f"`{defaults[name]!r}`", MaximinSolver.CONFIG.get(name)._description] for name in defaults
    ]
    assert table("Options") == expected


def test_the_table_of_statuses_is_complete():
    assert {row[0] for row in table("Statuses")} == {f"`{status.value}`" for status in Status}


def test_every_documented_result_exists():
    results = solve(thesis())
    for names, _ in table("Results"):
        for section, name in re.findall(r"`(\w+)\.(\w+)`", names):
            assert hasattr(results[section.title()], name)
