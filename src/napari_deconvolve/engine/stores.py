"""Where finished frames and tiles go: an array in memory, or an OME-Zarr that can be resumed."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..data.layout import Index
from ..errors import InputError
from ..notes import Note, Remedy
from ..results import Result
from ..version import __version__
from .events import Status
from .memory import format_memory, free_memory
from .pieces import Report
from .plan import Plan
from .selection import Selection
from .survey import digest_of

_JOURNAL = "progress.jsonl"


@dataclass(frozen=True)
class ZarrOutput:
    """An OME-Zarr to write, with `attributes` to store beside the result's own."""

    path: str | os.PathLike[str]
    overwrite: bool = False
    attributes: Mapping[str, Any] | None = None


class ArrayStore:
    """A result in memory."""

    earlier_resources = None

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > (free := free_memory()):
            raise InputError(
                f"The result, of shape {shape}, would take {format_memory(size)}, and "
                f"{format_memory(free)} is free. Write it to disk, with an output such as "
                "result.ome.zarr."
            )
        self._shape, self._dtype = shape, dtype

    @cached_property
    def image(self) -> np.ndarray:
        return np.zeros(self._shape, self._dtype)

    def write(self, index: Index, pixels: np.ndarray) -> None:
        """Keep a piece. One that is the whole result is not copied, and is never written over."""
        if pixels.size == math.prod(self._shape):
            self.image = pixels.reshape(self._shape)
        else:
            self.image[index] = pixels


class ZarrStore:
    """An OME-Zarr under construction, in a folder beside its final place.

    A journal in the folder begins with what the run depends on, and gains a line after each
    piece is written. It is scratch: only the version that wrote it will go on from it.
    """

    def __init__(self, output: Any, plan: Plan, selection: Selection, tile: Any) -> None:
        from ..io import zarr

        if not isinstance(output, ZarrOutput | str | os.PathLike):
            raise InputError("output is not a path. Give one such as 'result.ome.zarr'.")
        self._output = output if isinstance(output, ZarrOutput) else ZarrOutput(output)
        self._plan, self._shape, self._axes = plan, selection.shape, plan.observation.axes
        self.path = zarr.checked_target(self._output.path, overwrite=self._output.overwrite)
        self._refuse_the_input()
        self.folder = self.path.with_name(self.path.name + zarr.PARTIAL)
        self._journal = self.folder / _JOURNAL
        self._header = _plain(
            {
                "software version": __version__,
                "image": [plan.layout.shape, str(plan.image.dtype)],
                "PSF": [[digest_of([psf.kernel]), psf.origin] for psf in plan.psfs],
                "tile": tile,
                "frames": [(part.start, part.stop) for part in selection.part],
                **_described(plan.settings.changed()),
            }
        )
        self._writer: zarr.ZarrWriter | None = None
        self._published = False
        self._earlier = self._read_header()
        if self._earlier is not None:
            self._compare("request", self._header)

    @property
    def earlier_resources(self) -> Sequence[int] | None:
        """What an interrupted run planned with; the same gives the same tiles and choices."""
        return None if self._earlier is None else self._earlier["resources"]

    def begin(
        self, resources: Sequence[int], tile: Sequence[int], found: Mapping[str, Any]
    ) -> dict[int, Report]:
        """Open the folder, and return the pieces that an earlier run with this `found` left."""
        from ..io import zarr

        found = _plain(found)
        if self._earlier is not None:
            self._compare("found", found)
        if self._earlier is None:
            if self.folder.exists():
                shutil.rmtree(self.folder)
            self.folder.mkdir()
            self._append({"request": self._header, "resources": resources, "found": found})
        layout = self._plan.layout
        edges = dict(zip(layout.blurred, zarr.chunks_within(tile), strict=True))
        chunks = [edges.get(axis, 1) for axis in range(len(layout.shape))]
        dtype = self._plan.settings.dtype
        self._writer = zarr.ZarrWriter(self.folder, self._shape, self._axes, dtype, chunks)
        return self._read_reports()

    def keep(self, number: int, index: Index, pixels: np.ndarray, report: Report) -> None:
        """Write a piece's pixels, and only then note it as done."""
        assert self._writer is not None
        fields = {f.name: getattr(report, f.name) for f in dataclasses.fields(report)}
        history = {name: values.tolist() for name, values in report.history.items()}
        notes = [note.__getnewargs__() for note in report.notes]
        try:
            self._writer[index] = pixels
            self._append({**fields, "piece": number, "history": history, "notes": notes})
        except OSError as error:
            error.add_note(f"What is done stays in {self.folder}. Repeat the run to resume it.")
            raise

    def finish(self, result: Result) -> Iterator[Status]:
        """Add the pyramid and the metadata, yielding now and then, and take the final name."""
        from ..io import zarr
        from ..io.saving import result_image

        assert self._writer is not None
        saved = result_image(result, metadata=self._output.attributes)
        for _ in self._writer.describe(saved.spacing, saved.metadata):
            yield Status("Writing the coarser levels")
        for torn in self.folder.rglob("*.partial"):  # Chunks that a killed process was writing.
            torn.unlink()
        zarr.publish(self.folder, self.path, overwrite=self._output.overwrite)
        self._published = True
        (self.path / _JOURNAL).unlink()

    @property
    def image(self) -> Any:
        """The output as a Dask array, or None if it has not been begun."""
        from ..io.zarr import finest_level

        if self._writer is None:
            return None
        return finest_level(self.path if self._published else self.folder, self._axes)

    def _refuse_the_input(self) -> None:
        store = getattr(self._plan.image, "store", None)
        for source in (self._plan.observation.metadata.get("path"), getattr(store, "root", None)):
            if source and Path(source).resolve().is_relative_to(self.path.resolve()):
                raise InputError(f"{self.path} is the input. Give the result another name.")

    def _read_header(self) -> dict[str, Any] | None:
        if not os.path.lexists(self.folder):
            return None
        if not self.folder.is_dir() or (not self._journal.is_file() and any(self.folder.iterdir())):
            raise InputError(f"{self.folder} is in the way. Move it, or choose another name.")
        try:
            with self._journal.open("rb") as journal:
                header = json.loads(journal.readline())
            return {key: header[key] for key in ("request", "resources", "found")}
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            return None  # It was interrupted before any piece was written.

    def _compare(self, part: str, now: Mapping[str, Any]) -> None:
        assert self._earlier is not None
        then = self._earlier[part]
        differing = [key for key in {**then, **now} if then.get(key) != now.get(key)]
        if differing and not self._output.overwrite:
            raise InputError(
                f"{self.folder} holds an unfinished result that differs in {', '.join(differing)}. "
                "Repeat that run as it was to finish it, or pass overwrite=True to start again."
            )
        if differing:
            self._earlier = None

    def _read_reports(self) -> dict[int, Report]:
        reports = {}
        with self._journal.open("rb") as journal:
            journal.readline()
            for line in journal:
                try:
                    fields = json.loads(line)
                except ValueError:
                    continue  # A line that was cut off; its piece is done again.
                piece = fields.pop("piece")
                history = {name: np.array(values) for name, values in fields["history"].items()}
                choices = {
                    k: tuple(v) if isinstance(v, list) else v for k, v in fields["choices"].items()
                }
                notes = tuple(Note(c, t, r and Remedy(*r), w) for c, t, r, w in fields["notes"])
                fields.update(history=history, choices=choices, notes=notes)
                reports[piece] = Report(**fields)
        with self._journal.open("ab") as journal:
            journal.write(b"\n")
        return reports

    def _append(self, entry: Mapping[str, Any]) -> None:
        with self._journal.open("a", encoding="utf-8") as journal:
            journal.write(json.dumps(entry, default=_stand_in) + "\n")


def _stand_in(value: Any) -> Any:
    """An estimated array is too large for the journal; "auto" would estimate it again."""
    return value.item() if np.ndim(value) == 0 else "auto"


def _described(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Settings that change the result. The values of arrays are compared with the pixels."""
    described = {
        name: ["array", value.shape] if hasattr(value, "shape") else value
        for name, value in fields.items()
        if name != "threads"
    }
    if "spectra" in described:
        described["spectra"] = digest_of(np.asarray(power) for power in fields["spectra"])
    return described


def _plain(value: Mapping[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(value, default=_stand_in))
