"""Give the README absolute links, and pyproject.toml its [project.urls], before a release is built.

    python .ci/fill_links.py

PyPI and the napari hub show the README outside the repository, where relative links lead nowhere.
The address comes from the variables that GitHub sets in a workflow. Files are changed in place.
"""

import os
import re
import sys
import tomllib
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

CODE = r"^ *```.*?^ *```$|`[^`\n]*`"
# What comes before an address: in a Markdown link or image, a link's definition, or HTML.
LEAD = r"\]\(<?|^ {0,3}\[[^\]\n]+\]: +|\b(?:src|href)=\""
LINK = re.compile(rf"{CODE}|(?P<lead>{LEAD})(?P<address>[^\s)>\"]+)", re.M | re.S)
PICTURES = (".png", ".gif", ".jpg", ".jpeg", ".svg")


def absolute_links(text, root, repository, ref):
    """Point the relative links of a page in `root` at the files of `ref`."""

    def absolute(found):
        address = found["address"]
        if address is None or urlsplit(address).scheme or address.startswith(("#", "//")):
            return found[0]
        path = root / unquote(urlsplit(address).path)
        if not path.exists():
            sys.exit(f"README.md links to {address}, which does not exist.")
        view = "raw" if path.suffix.lower() in PICTURES else "tree" if path.is_dir() else "blob"
        return f"{found['lead']}{repository}/{view}/{ref}/{address.removeprefix('./')}"

    return LINK.sub(absolute, text)


def with_urls(text, repository, ref):
    """Add the links that the napari hub shows, under the names that it looks for."""
    if "urls" in tomllib.loads(text)["project"]:
        return text
    urls = {
        "Homepage": repository,
        "Source Code": repository,
        "Documentation": f"{repository}/tree/{ref}/docs",
        "Bug Tracker": f"{repository}/issues",
        "User Support": f"{repository}/issues",
    }
    return text + "\n[project.urls]\n" + "".join(f'"{k}" = "{v}"\n' for k, v in urls.items())


def main(root):
    names = ("GITHUB_SERVER_URL", "GITHUB_REPOSITORY", "GITHUB_REF_NAME")
    if missing := [name for name in names if not os.environ.get(name)]:
        sys.exit(f"Set {' and '.join(missing)}, as a GitHub workflow does.")
    server, name, ref = (os.environ[name] for name in names)
    repository, ref = f"{server.rstrip('/')}/{name}", quote(ref)
    readme, project = root / "README.md", root / "pyproject.toml"
    readme.write_text(absolute_links(readme.read_text("utf-8"), root, repository, ref), "utf-8")
    project.write_text(with_urls(project.read_text("utf-8"), repository, ref), "utf-8")


if __name__ == "__main__":
    main(Path(__file__).resolve().parents[1])
