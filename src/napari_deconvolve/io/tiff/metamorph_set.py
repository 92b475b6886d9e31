"""MetaMorph's .nd file, which lists a file for each time, wavelength and stage position."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ...data.observation import Observation, steps
from ...errors import InputError
from ..optics import Channel, microscope_image, optics
from ..pixels import StoredPixels, damaged, fetch_planes, naming
from . import reader

_MOST_BYTES = 2**22


def inspect(path: Path) -> list[Observation]:
    with path.open("rb") as file:
        text = file.read(_MOST_BYTES).decode("latin-1")
    if "NDInfoFile" not in text[:32] or "EndFile" not in text:
        raise damaged(path, "it lacks the start or the end of a MetaMorph .nd file")
    stated = {key: value.strip('" \r') for key, value in re.findall(r'"(\w+)", *(.*)', text)}

    def numbers(switch: str, count: str) -> range:
        """From 1; or only 0 for an axis that the names leave out."""
        return range(1, int(stated[count]) + 1) if stated.get(switch) == "TRUE" else range(1)

    pattern = rf"{re.escape(path.stem)}(?:_w(\d+).*?)?(?:_s(\d+))?(?:_t(\d+))?\.(?:tiff?|stk)"
    files = {
        tuple(int(digits or 0) for digits in match.groups()): one
        for one in path.parent.iterdir()
        if (match := re.fullmatch(pattern, one.name, re.IGNORECASE)) and "_thumb" not in one.name
    }
    waves, times = numbers("DoWave", "NWavelengths"), numbers("DoTimelapse", "NTimePoints")
    images = []
    for stage in numbers("DoStage", "NStagePositions"):
        members = []
        for time in times:
            if missing := [wave for wave in waves if (wave, stage, time) not in files]:
                raise InputError(
                    f"{path} lacks the file of wavelength {missing[0] or 1}, position {stage or 1} "
                    f"and time {time or 1}. Put it back, or open the files one by one."
                )
            members.append([files[wave, stage, time] for wave in waves])
        names = [stated.get(f"WaveName{wave}") for wave in waves]
        image = _image(path, members, names, stated.get("ZStepSize"))
        image.metadata["name"] = stated.get(f"Stage{stage}") or path.stem
        images.append(image)
    return images


def _image(path: Path, members: list[list[Path]], names: list[Any], depth: Any) -> Observation:
    firsts = [_member(one) for one in members[0]]
    first = firsts[0]
    if any(one.data.shape != first.data.shape for one in firsts):
        raise InputError(f"The wavelengths of {path} differ in shape. Open the files one by one.")
    channels = [
        Channel(name, emission=1000 * (one.metadata.get("wavelength", [0])[0] or 0))
        for name, one in zip(names, firsts, strict=True)
    ]
    facts = optics(channels, na=first.optics.na, immersion=first.optics.immersion_index)
    shape = (len(members), len(firsts), *first.data.shape)
    fetch = partial(fetch_planes, partial(_members, members), 2)
    companions = tuple(one for row in members for one in row)
    pixels = StoredPixels(path, shape, first.data.dtype, fetch, companions)
    letters = "TC" + "ZYX"[-first.data.ndim :]
    return microscope_image(pixels, letters, {"Z": depth} | steps(first), facts)


def _member(path: Path) -> Observation:
    with naming(path):
        return reader.inspect(path)[0]


@contextmanager
def _members(members: list[list[Path]]) -> Iterator[Any]:
    yield lambda index, window: _member(members[index[0]][index[1]]).data[window]
