"""The part of an image that a job covers."""

from __future__ import annotations

import itertools
import math

from .. import limits
from ..data.layout import Frame, Index, Layout, Region
from ..errors import InputError


class Selection:
    """Some or all frames of an image. `region` is their part, or None if they run whole."""

    def __init__(self, layout: Layout, part: Region | None = None) -> None:
        part = (slice(None),) * len(layout.shape) if part is None else part
        self.layout = layout
        self.part = tuple(
            slice(max(int(s.start or 0), 0), n if s.stop is None else min(int(s.stop), n))
            for s, n in zip(part, layout.shape, strict=True)
        )
        self.shape = tuple(s.stop - s.start for s in self.part)
        if min(self.shape) <= 0:
            raise InputError("The preview region lies outside the image. Move it onto the image.")
        if (count := math.prod(self.shape[axis] for axis in layout.looped)) > limits.MAX_PIECES:
            raise InputError(
                f"The image of shape {layout.shape} has {count:,} frames, and the limit is "
                f"{limits.MAX_PIECES:,}. Check its axes, or run it in parts."
            )
        ranges = (range(self.part[axis].start, self.part[axis].stop) for axis in layout.looped)
        self.frames: list[Frame] = list(itertools.product(*ranges))
        region = tuple(self.part[axis] for axis in layout.blurred)
        self.region = None if region == layout.whole else region

    def index(self, frame: Frame, region: Region) -> Index:
        """Return where a region of a frame lies in the result."""
        return tuple(
            slice(at.start - own.start, at.stop - own.start)
            if isinstance(at, slice)
            else at - own.start
            for at, own in zip(self.layout.index(frame, region), self.part, strict=True)
        )
