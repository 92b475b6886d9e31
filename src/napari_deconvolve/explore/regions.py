"""The preview of a region, behind the interface of a `Job`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.layout import Frame
from ..engine import Event, Finished, Iterated
from ..engine.preview import Preview
from ..errors import Cancelled
from ..results import Result
from .request import Request


class Previews:
    """Keeps what was learnt about an image for as long as image and PSF stay the same."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._kept: tuple[Any, Any, Preview] | None = None

    def cut(self, request: Request, cancel: Any, frame: Frame | None = None) -> Any:
        """Return the request's region, or one in the middle of the view, with its margin."""
        kept = self._kept
        if kept is None or kept[0] is not request.image or kept[1] is not request.psf:
            kept = self._kept = (request.image, request.psf, Preview(request.image, request.psf()))
        region = request.region or request.around_position()
        frame = request.frame if frame is None else frame
        return kept[2].cut(request.full_settings(), region, frame, cancel=cancel)


class RegionJob:
    """Deconvolves a request's region: one run, or one for each colour."""

    def __init__(self, request: Request, previews: Previews, cancel: Any) -> None:
        self._request, self._previews, self._cancel = request, previews, cancel
        layout = request.layout
        self._frames = [request.frame]
        if "S" in layout.axes:
            at, colours = layout.looped.index(layout.axes.index("S")), layout.axes.index("S")
            before, after = request.frame[:at], request.frame[at + 1 :]
            self._frames = [(*before, colour, *after) for colour in range(layout.shape[colours])]
        self.single = self.can_extend = len(self._frames) == 1
        self.image = np.zeros(request.shape, request.settings.dtype)
        self._cuts: dict[Frame, Any] = {}

    def __iter__(self) -> Iterator[Event]:
        request, layout = self._request, self._request.layout
        for done, frame in enumerate(self._frames, 1):
            inside = tuple(
                index if layout.axes[axis] == "S" else 0
                for axis, index in zip(layout.looped, frame, strict=True)
            )
            index = layout.index(inside, (slice(None),) * len(layout.blurred))
            if layout.is_alpha(frame):
                self.image[index] = request.image[layout.index(frame, request.region)]
                continue
            if frame not in self._cuts:
                self._cuts[frame] = self._previews.cut(request, self._cancel, frame)
            cut = self._cuts[frame]
            for progress in cut.run:
                cropped = replace(progress, image=lambda c=cut, p=progress: c.crop(p.image()))
                yield Iterated(cropped, cut.run, frame, index)
            if self._cancel.is_set():
                return
            self.image[index] = image = cut.result().image
            yield Finished(image, frame, index, done, len(self._frames))

    def extend(self, iterations: int) -> None:
        for cut in self._cuts.values():
            cut.run.extend(iterations)

    def result(self) -> Result:
        if not self._cuts:
            raise Cancelled("The preview was stopped before its first iteration.")
        cut = next(iter(self._cuts.values()))
        result = cut.result()
        result = replace(result, notes=tuple(dict.fromkeys((*cut.notes, *result.notes))))
        if self.single:
            return replace(result, image=result.image.reshape(self.image.shape))
        # Each colour made its own automatic choices, so none of them stands for all.
        return replace(result, image=self.image, settings=self._request.full_settings())
