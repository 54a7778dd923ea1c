"""The manual's examples run, and its tables say what the code does."""

import importlib.util
import re
import sys
from pathlib import Path

import pytest

import pysvydesign

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


def blocks(page, fence="python"):
    return re.findall(rf"^```{fence}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def rows(page):
    lines = [re.split(r"(?<!\\)\|", line)[1:-1] for line in PAGES[page].splitlines() if line[:1] == "|"]
    return [[cell.strip().replace("\\|", "|") for cell in line] for line in lines]


def run(snippets):
    assert snippets
    names = {}
    for snippet in snippets:
        exec(snippet, names)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page)))
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(blocks(page))


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda path: path.name)
def test_links_and_named_tests_exist(path):
    text = path.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = path.parent / name if name else path
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    for name in re.findall(r"\btests/[\w/.]*\w", text):
        assert (ROOT / name).exists()
    for module in re.findall(r"python -m (tests[\w.]*)", text):
        assert importlib.util.find_spec(module)


def test_examples_on_published_files(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data)
    run(blocks("reading.md", "py"))


def calls_beside_r():
    return [row[1].strip("`") for row in rows("from-r.md") if len(row) == 2 and row[1].startswith("`")]


def test_the_python_column_beside_r_runs_and_has_every_function():
    calls = calls_beside_r()
    run([*blocks("from-r.md"), *calls])
    shown = set(re.findall(r"sv\.(\w+)", "\n".join(calls)))
    assert {name for name in pysvydesign.__all__ if name.startswith(("sv", "with", "MI"))} <= shown


def write_scripts(folder):
    """Each page's code as a script, for type checkers."""
    folder.mkdir(parents=True, exist_ok=True)
    header = "# mypy: allow-untyped-defs, allow-redefinition\n# pyright: reportUnusedExpression=false"
    for page in PAGES:
        code = blocks(page, "(?:python|py)") + (calls_beside_r() if page == "from-r.md" else [])
        name = "page_" + page.removesuffix(".md").replace("-", "_")
        (folder / f"{name}.py").write_text("\n".join([header, *code]), encoding="utf-8")


if __name__ == "__main__":
    write_scripts(Path(sys.argv[1]))
