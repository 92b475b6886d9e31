"""The layers that a run comes from, and what they say about voxel sizes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_deconvolve import psf as models
from napari_deconvolve.data.layout import Layout
from napari_deconvolve.data.observation import steps
from napari_deconvolve.errors import InputError
from napari_deconvolve.explore.request import kernel_of
from napari_deconvolve.gui.files import layer_image
from napari_deconvolve.gui.layers import full_data
from napari_deconvolve.io.export import Source


@dataclass(frozen=True)
class Origin:
    """An image layer, and for each channel (or for all) a PSF layer or a Gaussian's widths."""

    image: Any
    psfs: tuple[Any, ...]
    blurred: int

    def kernels(self) -> Any:
        """Return a function that makes the PSFs without touching a layer."""
        parts = [psf if isinstance(psf, tuple) else full_data(psf) for psf in self.psfs]

        def make() -> Any:
            kernels = [
                models.gaussian(fwhm=p) if isinstance(p, tuple) else kernel_of(p, self.blurred)
                for p in parts
            ]
            return kernels if len(kernels) > 1 else kernels[0]

        return make

    def notes(self) -> tuple[str, ...]:
        layers = [psf for psf in self.psfs if not isinstance(psf, tuple)]
        if any(axes_of_psf(layer) > self.blurred for layer in layers):
            return ("Only the plane through the PSF's peak was used, as the run is not in 3-D.",)
        return ()

    def spacings(self, layout: Layout) -> dict[str, tuple[float, ...]]:
        """Return ``spacing`` and ``psf_spacing`` as far as the layers know and need them."""
        own, unit = _steps(self.image)
        own = [own[axis] for axis in layout.blurred]
        known = [step for step in own if step is not None]
        if not known:
            return {}
        spacing = tuple(known[-1] if step is None else step for step in own)
        found = set()
        for psf in self.psfs:
            theirs, their_unit = ([], None) if isinstance(psf, tuple) else _steps(psf)
            theirs = ([None] * len(own) + (theirs if their_unit == unit else []))[-len(own) :]
            found.add(
                tuple(
                    other
                    if mine and other and not math.isclose(mine, other, rel_tol=1e-3)
                    else step
                    for mine, other, step in zip(own, theirs, spacing, strict=True)
                )
            )
        if len(found) > 1:
            raise InputError(
                "The channels' PSFs have different voxel sizes. Give them all the same one."
            )
        if (psf_spacing := found.pop()) != spacing:
            return {"spacing": spacing, "psf_spacing": psf_spacing}
        # A step that was filled in serves the resampling, and is no fact to record otherwise.
        return {"spacing": spacing} if len(known) == len(own) else {}

    def image_source(self, index: tuple[slice, ...]) -> Source:
        return _source(self.image, index)

    def psf_sources(self) -> list[Source]:
        sources = []
        for psf in self.psfs:
            if isinstance(psf, tuple):
                flags = ("--psf-model", "gaussian", "--fwhm", ",".join(map(repr, psf)))
                sources.append(Source(code=f"nd.psf.gaussian(fwhm={psf!r})", flags=flags))
            else:
                sources.append(_source(psf, self._plane_of(psf)))
        return sources

    def _plane_of(self, layer: Any) -> tuple[Any, ...]:
        """Return the index that makes of a PSF layer's data the kernel that is used."""
        data = full_data(layer)
        extra = len(data.shape) - self.blurred
        if extra <= 0:
            return ()
        dropped = [axis for axis, n in enumerate(data.shape) if n == 1][:extra]
        dropped += [axis for axis, n in enumerate(data.shape) if n > 1][: extra - len(dropped)]
        peak = np.unravel_index(np.argmax(np.asarray(data)), data.shape)
        return tuple(int(peak[a]) if a in dropped else slice(None) for a in range(max(dropped) + 1))


def axes_of_psf(layer: Any) -> int:
    """Return the number of axes that a PSF layer can blur."""
    return max(sum(length > 1 for length in full_data(layer).shape), 2)


def _steps(layer: Any) -> tuple[list[float | None], str | None]:
    image = layer_image(layer)
    known = steps(image)
    return [known.get(letter) for letter in image.axes], image.metadata.get("unit")


def _source(layer: Any, index: tuple[Any, ...]) -> Source:
    return Source(
        path=layer.metadata.get("path"),
        part=layer.metadata.get("part") or None,
        layer=layer.name,
        code=f"viewer.layers[{layer.name!r}].data[0]" if layer.multiscale else None,
        index=index,
    )
