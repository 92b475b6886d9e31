"""Which results of a batch are there already.

A result carries digests of its input, PSF and settings, and appears whole or not at all. The
results are thus the only record of progress, and no record can disagree with them.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError
from ..io.files import format_of, images_in, inspect, set_of
from ..version import __version__

_CAUSES = {
    "settings_sha256": "was made with other settings",
    "psf_sha256": "was made with another PSF",
}


def input_digest(path: Path) -> str:
    """The SHA-256 of an image's files; for a Zarr store, of their names, sizes and times."""
    digest = hashlib.sha256()
    if path.is_dir() and format_of(path):
        for folder, inner, names in os.walk(path):
            inner.sort()
            for chunk in (Path(folder, name) for name in sorted(names)):
                status = chunk.stat()
                digest.update(os.fsencode(chunk.relative_to(path).as_posix()))
                digest.update(f" {status.st_size} {status.st_mtime_ns}\n".encode())
    else:
        for member in filter(Path.is_file, images_in(path)) if path.is_dir() else set_of(path):
            with member.open("rb") as file:
                while block := file.read(2**20):
                    digest.update(block)
    return digest.hexdigest()


def mismatch(result: Path, source: Path, fingerprints: Mapping[str, str]) -> str | None:
    """Why an existing file is not what this run would make of `source`; None if it is."""
    try:
        recorded = inspect(result)[0].metadata
    except InputError:
        recorded = {}
    if "input_sha256" not in recorded or "recipe" not in recorded:
        return "exists"
    for key, cause in _CAUSES.items():
        if recorded.get(key) != fingerprints[key]:
            return cause
    if (version := recorded["recipe"].get("software_version")) != __version__:
        return f"was made by version {version}"
    try:
        same_input = recorded["input_sha256"] == input_digest(source)
    except OSError:
        same_input = False
    return None if same_input else f"was made from another input than the present {source}"
