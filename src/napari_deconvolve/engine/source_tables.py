"""One table of point sources from those of many frames and tiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..data.layout import SPATIAL, UNNAMED, Frame, Index, Layout, Region

Table = dict[str, np.ndarray]


def sources_within(sources: Mapping[str, np.ndarray], region: Region) -> Table:
    """Return the sources whose nearest pixel is in the region, counted from its corner."""
    if not sources:
        return {}
    along = dict(zip(_position_names(len(region)), region, strict=True))
    inside = np.ones(len(sources["x"]), bool)
    for name, part in along.items():
        inside &= (part.start - 0.5 <= sources[name]) & (sources[name] < part.stop - 0.5)
    return {
        name: values[inside] - along[name].start if name in along else values[inside]
        for name, values in sources.items()
    }


def joined(tables: Sequence[tuple[Index, Table]], layout: Layout) -> Table:
    """Join the tables of pieces, each given with its place in the result.

    Positions take the names of the image's axes. An axis that is looped over adds a column of
    indices, such as ``t`` or ``c``, unless it has one frame.
    """
    names, own = _axis_names(layout), _position_names(len(layout.blurred))
    placed = []
    for index, table in tables:
        columns = {}
        for axis, at in enumerate(index) if table else ():
            if isinstance(at, slice):
                columns[names[axis]] = table[own[layout.blurred.index(axis)]] + at.start
            elif layout.shape[axis] > 1:
                columns[names[axis]] = np.full(len(table["x"]), at)
        if table:
            placed.append(columns | {k: v for k, v in table.items() if k not in own})
    placed = [table for table in placed if len(table["flux"])] or placed[:1]
    return {name: np.concatenate([t[name] for t in placed]) for name in placed[0]} if placed else {}


def sources_of(
    sources: Mapping[str, np.ndarray], layout: Layout, part: Region, frame: Frame, region: Region
) -> Table:
    """Undo `joined` for one region of one frame; `part` is where the result lies in the image."""
    if not sources:
        return {}
    names, rows = _axis_names(layout), np.ones(len(sources["flux"]), bool)
    for axis, index in zip(layout.looped, frame, strict=True):
        if names[axis] in sources:
            rows &= sources[names[axis]] + part[axis].start == index
    table = {name: values[rows] for name, values in sources.items() if name not in names}
    for axis, name in zip(layout.blurred, _position_names(len(region)), strict=True):
        table[name] = sources[names[axis]][rows] + part[axis].start
    return sources_within(table, region)


def _axis_names(layout: Layout) -> list[str]:
    return [f"axis{n}" if a == UNNAMED else a.lower() for n, a in enumerate(layout.axes)]


def _position_names(ndim: int) -> tuple[str, ...]:
    return tuple(SPATIAL.lower()[-ndim:])
