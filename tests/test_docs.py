"""The examples of the manual and of the docstrings run, and the links lead somewhere."""

import doctest
import importlib
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from scipy import ndimage

import napari_deconvolve as nd

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = Path(nd.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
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


def practice_files():
    """Write the files that examples read, and return their star field with its PSF."""
    rng, psf = np.random.default_rng(0), nd.psf.gaussian(fwhm=3)
    stars = np.zeros((96, 96))
    stars[16::32, 16::32] = rng.uniform(2e4, 6e4, (3, 3))
    image = rng.poisson(ndimage.convolve(stars, psf) + 50)
    for name in ("m13.fits", "m51.fits", "field.fits"):
        nd.write(name, image, spacing=(1, 1), metadata={"unit": "arcsec"})
    optics = {"na": 1.4, "immersion_index": 1.515, "wavelength": (0.52,)}
    nd.write(
        "cell.ome.tif", rng.poisson(50, (6, 24, 24)), spacing=(0.3, 0.13, 0.13), metadata=optics
    )
    return image, psf


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page.read_text("utf-8")))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    practice_files()
    namespace = {"__name__": "example"}
    for code in examples(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), namespace)


def failed_docstring_examples(module):
    """Run a module's examples, also those marked to be skipped, and return what they report.

    They may use `nd`, `np`, a star field `image` with its `psf`, and the practice files.
    """
    image, psf = practice_files()
    reports, names = [], {"nd": nd, "np": np, "image": image, "psf": psf}
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    tests = doctest.DocTestFinder().find(module, globs=vars(module) | names)
    for test in sorted(tests, key=lambda test: test.lineno or 0):
        for example in test.examples:
            example.options.pop(doctest.SKIP, None)
            example.want = example.want or "..."  # one that shows no output claims none
        runner.run(test, out=reports.append)
    assert runner.tries
    return "".join(reports)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples_are_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if report := failed_docstring_examples(importlib.import_module(name)):
        pytest.fail(report, pytrace=False)


def test_a_false_docstring_example_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = type(doctest)("example", ">>> 1 + 1  # doctest: +SKIP\n3")
    assert "Expected:\n    3" in failed_docstring_examples(module)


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
    assert f"\nversion: {nd.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
