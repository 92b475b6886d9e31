"""The links that the publishing workflow fills in."""

import re
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HOME = "https://example.org/lab/tool"


@pytest.fixture
def fill(monkeypatch):
    monkeypatch.setenv("GITHUB_SERVER_URL", "https://example.org")
    monkeypatch.setenv("GITHUB_REPOSITORY", "lab/tool")
    monkeypatch.setenv("GITHUB_REF_NAME", "v1.2")
    return runpy.run_path(ROOT / ".ci" / "fill_links.py")["main"]


@pytest.fixture
def checkout(tmp_path):
    for path in filter(Path.is_file, ROOT.iterdir()):
        shutil.copy(path, tmp_path)
    for folder in ("docs", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    return tmp_path


def test_the_readme_and_the_project_get_absolute_links(fill, checkout):
    before = tomllib.loads((checkout / "pyproject.toml").read_text("utf-8"))
    fill(checkout)
    fill(checkout)
    links = re.findall(r'(?:\]\(|src=")([^)"]+)', (checkout / "README.md").read_text("utf-8"))
    assert f"{HOME}/blob/v1.2/docs/reference.md" in links
    assert [link for link in links if not link.startswith(("https://", "#"))] == []
    after = tomllib.loads((checkout / "pyproject.toml").read_text("utf-8"))
    assert after["project"].pop("urls")["Bug Tracker"] == f"{HOME}/issues"
    assert after == before


def test_each_kind_of_link(fill, checkout):
    (checkout / "a b.png").touch()
    untouched = "[a](#top) [b](https://a.example/c) `f[0](x)`\n```py\ng[1](y)\n```\n"
    relative = '[![c](a%20b.png)](docs) <img src="./a%20b.png">\n[d]: LICENSE#end\n'
    (checkout / "README.md").write_text(untouched + relative)
    fill(checkout)
    picture = f"{HOME}/raw/v1.2/a%20b.png"
    assert (checkout / "README.md").read_text() == untouched + (
        f'[![c]({picture})]({HOME}/tree/v1.2/docs) <img src="{picture}">\n'
        f"[d]: {HOME}/blob/v1.2/LICENSE#end\n"
    )


def test_a_dead_link_or_an_unknown_repository_stops_the_release(fill, checkout, monkeypatch):
    (checkout / "README.md").write_text("[gone](docs/gone.md)")
    with pytest.raises(SystemExit, match=r"docs/gone\.md"):
        fill(checkout)
    monkeypatch.delenv("GITHUB_REPOSITORY")
    with pytest.raises(SystemExit, match="Set GITHUB_REPOSITORY"):
        fill(checkout)


def test_the_workflow_fills_them_in_before_it_builds():
    workflow = (ROOT / ".github" / "workflows" / "test-and-publish.yml").read_text("utf-8")
    assert workflow.index("python .ci/fill_links.py") < workflow.index("python -m build")
