"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```([\w-]*)[^\n]*\n(.*?)^\1```$", re.M | re.S)
LINK = re.compile(r"\]\(<?([^)\s>]+)[^)]*\)|(?:src|href)=\"([^\"]+)\"")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(text):
    """Yield each python block, moved down so that a traceback gives the page's line numbers."""
    for block in FENCE.finditer(text):
        if block[2] == "python":
            code = re.sub(f"(?m)^{block[1]}", "", block[3])
            yield "\n" * text.count("\n", 0, block.start(3)) + code


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ +(.+)$", FENCE.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", title.strip().lower()).replace(" ", "-") for title in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text("utf-8")))
    for link in ("".join(found) for found in LINK.findall(prose)):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            yield link


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page.read_text("utf-8")))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in examples(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), namespace)


@each_page
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_examples_and_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A title\n[a](#a-title) [b](page.md#other) ![c](gone.png) [d](https://example.org)\n"
        "```py\nf[0](skipped)\n```\n- item\n  ```python\n  x = 1\n  ```\n"
    )
    assert list(broken_links(page)) == ["page.md#other", "gone.png"]
    assert list(examples(page.read_text())) == ["\n" * 7 + "x = 1\n"]


def test_citation_has_the_package_version():
    import napari_deconvolve as nd

    assert f"\nversion: {nd.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
