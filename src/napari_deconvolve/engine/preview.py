"""A region of a frame, deconvolved as the run on the whole frame would do it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import is_lazy
from ..data.layout import Frame, Index, Region
from ..errors import InputError
from ..model.operators import OperatorCache
from ..model.problem import Problem
from ..psf.prepare import PreparedPsf
from ..results import Result
from ..run import Run
from ..settings import Settings
from . import tiles
from .agreement import PARTIAL_NOTES, Pins, disagreement, is_local, spectra_for, with_delta
from .dataset import Dataset
from .memory import Footprint, format_memory, free_memory, searches
from .pieces import choices_of
from .sharing import Candidate, camera_choices, representatives
from .survey import Summary, combined, summarise

# Up to these numbers of pixels, a frame is quick enough to survey, calibrate or scan whole.
_SURVEYED, _CALIBRATED, _SCANNED = 2**21, 2**24, 2**27
_STRIDED_PIXELS = 2**19
_BLOCK_PIXELS = 2**16
# Centres of the blocks that stand for a large lazy frame; no two share a row or a column.
_BLOCK_CENTRES = (
    (0.5, 0.5, 0.5),
    (0.3, 0.1, 0.3),
    (0.7, 0.3, 0.9),
    (0.1, 0.7, 0.1),
    (0.9, 0.9, 0.7),
)
_REMEMBERED = 16
_PSF_FIELDS = ("axes", "psf_origin", "spacing", "psf_spacing")
_CAMERA_FIELDS = ("axes", "background", "gain", "offset", "read_noise", "mask", "saturation")


class _Facts(NamedTuple):
    """What is known of a whole frame; `exact` unless it comes from samples."""

    choices: dict[str, Any]
    summary: Summary
    typical: Region
    exact: bool


@dataclass(frozen=True, eq=False)
class Cut:
    """A window of a frame with pinned `settings`, and a `run` on it that has not begun.

    The region is `inner` in the window and `index` in the image. `general` are the settings
    for the whole image.
    """

    image: np.ndarray
    psf: PreparedPsf
    settings: Settings
    inner: Region
    index: Index
    notes: tuple[str, ...]
    run: Run
    general: Settings

    def crop(self, image: np.ndarray) -> np.ndarray:
        """The region of an array of the window's shape."""
        return image[self.inner]

    def result(self) -> Result:
        """The region's result so far, with settings that suit the whole image."""
        result = self.run.result()
        notes = (note for note in result.notes if not note.startswith(PARTIAL_NOTES))
        return replace(
            result,
            image=self.crop(result.image),
            settings=self.general.replace(**choices_of(self.settings, result.settings)),
            notes=(*self.notes, *notes),
        )


class Preview:
    """Cuts regions from one image, and remembers what is slow to find out about it.

    The time of a cut is bounded whatever the image's size. Use it from one thread at a time.
    """

    def __init__(self, image: Any, psf: Any) -> None:
        self._image, self._psf = image, psf
        self._memory: dict[tuple, tuple[Any, Any]] = {}
        self._operators = OperatorCache()

    def cut(
        self,
        settings: Settings,
        region: Sequence[slice],
        frame: Sequence[int] = (),
        cancel: threading.Event | None = None,
    ) -> Cut:
        """Take a region, one slice for each blurred axis, with its neighbours as a margin."""
        dataset = self._recall(
            ("PSF",), settings, _PSF_FIELDS, lambda: Dataset(self._image, self._psf, settings)
        )
        dataset = Dataset(self._image, self._psf, settings, dataset.psfs)
        layout, frame = dataset.layout, dataset.layout.checked(frame)
        psf, core = dataset.psf(frame), _clipped(region, layout.frame_shape)
        tile = _with_margin(dataset, core, tiles.overlap([psf], settings))
        notes: list[str] = []
        if tile.window == layout.whole:
            general = settings
            image, pinned = self._read(dataset, settings, frame, tile.window)
        else:
            facts = self._recall(
                ("facts", frame), settings, _CAMERA_FIELDS, lambda: self._facts(dataset, frame)
            )
            general = self._resolved(dataset, frame, facts)
            image, own = self._read(dataset, general, frame, tile.window)
            shift = facts.summary.shift
            if not facts.exact:
                shift = max(shift, summarise(image, own).shift)
            spectra = self._spectra(dataset, general, frame, facts, image.shape)
            pinned = Pins(facts.summary.level, shift, spectra=spectra).apply(own)
            notes = _notes(general, facts, shift)
        run = Run(image, psf, pinned, cancel=cancel, operators=self._operators)
        index = layout.index(frame, core)
        return Cut(image, psf, pinned, tile.inner, index, tuple(notes), run, general)

    def _recall(
        self, key: tuple, settings: Settings, fields: Sequence[str], compute: Callable[[], Any]
    ) -> Any:
        """Compute once for each value of some fields. An array is known by its identity."""
        values = [getattr(settings, name) for name in fields]
        key += tuple(("array", id(v)) if hasattr(v, "shape") else v for v in values)
        # The values stay alive with the entry, so that no other array can take their identity.
        entry = self._memory.pop(key, None) or (compute(), values)
        self._memory[key] = entry
        while len(self._memory) > _REMEMBERED:
            del self._memory[next(iter(self._memory))]
        return entry[0]

    def _read(
        self, dataset: Dataset, settings: Settings, frame: Frame, window: Region
    ) -> tuple[np.ndarray, Settings]:
        if not is_lazy(dataset.image):
            return dataset.cut(frame, window, settings).read()
        key = ("pixels", frame, *((part.start, part.stop) for part in window))
        pixels = self._recall(key, settings, ("axes",), lambda: dataset.pixels(frame, window))
        return dataset.cut(frame, window, settings, pixels=pixels).read()

    def _facts(self, dataset: Dataset, frame: Frame) -> _Facts:
        settings, layout = dataset.settings, dataset.layout
        size, in_memory = math.prod(layout.frame_shape), not is_lazy(dataset.image)
        exact = size <= _SURVEYED
        regions = [layout.whole] if exact else _blocks(layout.frame_shape)

        def candidates(settings: Settings) -> list[Candidate]:
            found = (summarise(*self._read(dataset, settings, frame, r)) for r in regions)
            return [Candidate(frame, *pair) for pair in zip(regions, found, strict=True)]

        seen, choices = candidates(settings), {}
        automatic = any(isinstance(getattr(settings, name), str) for name in _CAMERA_FIELDS[1:])
        if automatic and (valid := [c for c in seen if c.summary.pixels]):
            whole_frame = exact or (in_memory and size <= _CALIBRATED)
            choices = camera_choices(dataset, settings, valid, whole_frame).choices
            settings = settings.replace(**choices)
            seen = candidates(settings)
        summary = combined(candidate.summary for candidate in seen)
        if in_memory and not exact:
            summary = self._strided_summary(dataset, settings, frame)
        return _Facts(choices, summary, representatives(seen, 1)[0].region, exact)

    def _strided_summary(self, dataset: Dataset, settings: Settings, frame: Frame) -> Summary:
        """Every nth pixel gives the mean; but one pixel sets the shift, so it is looked for."""
        shape = dataset.layout.frame_shape
        step = math.ceil((math.prod(shape) / _STRIDED_PIXELS) ** (1 / min(len(shape), 2))) | 1
        lattice = (*dataset.layout.whole[:-2], *(slice(0, n, step) for n in shape[-2:]))
        summary = summarise(*dataset.cut(frame, lattice, settings).read())
        image = dataset.pixels(frame, dataset.layout.whole)
        if image.size > _SCANNED or (image.dtype.kind in "bu" and settings.offset <= 0):
            return summary

        def darkest() -> Region:
            rows = np.fmin.reduce(np.asarray(image), axis=-1)
            row = np.unravel_index(np.where(np.isfinite(rows), rows, np.inf).argmin(), rows.shape)
            return (*(slice(i, i + 1) for i in row), slice(0, shape[-1]))

        row = self._recall(("darkest", frame), settings, ("axes",), darkest)
        shift = summarise(*dataset.cut(frame, row, settings).read()).shift
        return summary._replace(shift=max(shift, summary.shift))

    def _resolved(self, dataset: Dataset, frame: Frame, facts: _Facts) -> Settings:
        """The settings with what the whole frame would choose before its first iteration."""
        settings = with_delta(dataset.settings.replace(**facts.choices), facts.summary.level)
        weighs_variance = "variance" in Settings.applicable(**settings.changed())
        if not (weighs_variance and settings.variance is None and facts.summary.pixels):
            return settings

        def variance() -> Any:
            return self._typical(dataset, settings, frame, facts).settings.variance

        fields = (*_CAMERA_FIELDS, *_PSF_FIELDS)
        found = self._recall(("variance", frame), dataset.settings, fields, variance)
        return settings.replace(variance=found)

    def _spectra(
        self, dataset: Dataset, settings: Settings, frame: Frame, facts: _Facts, shape: tuple
    ) -> tuple[Any, Any] | None:
        if settings.method != "wiener" or not facts.summary.pixels:
            return None

        def spectra() -> Any:
            own = settings if facts.exact else settings.replace(spectra=None)
            return spectra_for(self._typical(dataset, own, frame, facts), shape)

        if settings.spectra is not None:
            return spectra()
        fields = (*_CAMERA_FIELDS, *_PSF_FIELDS, "variance", "boundary")
        return self._recall(("spectra", frame, shape), dataset.settings, fields, spectra)

    def _typical(
        self, dataset: Dataset, settings: Settings, frame: Frame, facts: _Facts
    ) -> Problem:
        """The whole frame if it is small, or else a block of it."""
        image, own = self._read(dataset, settings, frame, facts.typical)
        own = own.replace(support=None, boundary=own.boundary if facts.exact else "free")
        problem = Run(image, dataset.psf(frame), own).problem
        problem.blur.rest()
        return problem


def _clipped(region: Sequence[slice], shape: tuple[int, ...]) -> Region:
    if len(region) != len(shape):
        raise InputError(f"The region has {len(region)} axes. Give {len(shape)}, as the PSF has.")
    core = tuple(
        slice(max(int(part.start or 0), 0), n if part.stop is None else min(int(part.stop), n))
        for part, n in zip(region, shape, strict=True)
    )
    if min(tiles.shape_of(core)) <= 0:
        raise InputError("The preview region lies outside the image. Move it onto the image.")
    return core


def _with_margin(dataset: Dataset, core: Region, margins: Sequence[int]) -> tiles.Tile:
    """The window keeps its shape wherever the region moves, and so keeps its operator."""
    shape, settings = dataset.layout.frame_shape, dataset.settings
    window = [n + 2 * margin for n, margin in zip(tiles.shape_of(core), margins, strict=True)]
    wraps = settings.boundary == "periodic" and any(np.less(window, shape))
    if not wraps:
        window = np.minimum(window, shape).tolist()
    need = Footprint(dataset.psfs, settings, np.dtype(dataset.image.dtype).itemsize)(window)
    if need > free_memory():
        raise InputError(f"The preview would take {format_memory(need)}. Choose a smaller region.")
    return tiles.surround(core, shape, window, wraps)


def _blocks(shape: tuple[int, ...]) -> list[Region]:
    size = tiles.shrunk(shape, _BLOCK_PIXELS)
    points = (
        tuple(
            slice(int(at * n), int(at * n))
            for at, n in zip(centre[-len(shape) :], shape, strict=True)
        )
        for centre in _BLOCK_CENTRES
    )
    return [tiles.surround(point, shape, size, False).window for point in points]


def _notes(settings: Settings, facts: _Facts, shift: float) -> list[str]:
    notes = []
    open_ended = settings.stop == "auto" or not (settings.stop or settings.iterations)
    converges = settings.stop == "converged" or bool(settings.penalty and open_ended)
    finds_beta = settings.penalty and isinstance(settings.beta, str)
    if finds_beta or (searches(settings) and not converges):
        notes.append(
            "The number of iterations or beta is chosen on this region alone; the whole image "
            "may choose otherwise."
        )
    if settings.spectra is not None and not (facts.exact and settings.method == "wiener"):
        notes.append("spectra describe the whole frame, so the preview estimates its own.")
    lifted = shift or np.ndim(settings.background) or settings.background
    if not facts.exact and (facts.choices or lifted or settings.method == "wiener"):
        notes.append(
            "The image is large, so what a run takes from all of it, such as its mean, comes from "
            "samples. The full run may differ slightly."
        )
    if not (converges or is_local(settings)):
        notes.append(disagreement(settings, "the preview"))
    return notes
