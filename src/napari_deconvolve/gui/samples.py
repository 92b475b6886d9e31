"""File > Open Sample: the simulated scenes as layers."""

from .. import samples
from ..data.observation import Observation
from .display import LayerData, layer_data


def three_stars() -> list[LayerData]:
    """Three resolved stars through an aberrated telescope."""
    return _layers(samples.three_stars(), colormap="inferno")


def star_field() -> list[LayerData]:
    """Stars and a galaxy through the atmosphere."""
    return _layers(samples.star_field())


def cell() -> list[LayerData]:
    """A cell under a widefield microscope."""
    return _layers(samples.cell(reach=(31, 72, 72)))  # Real haze fills the stack.


def _layers(sample: samples.Sample, **display: object) -> list[LayerData]:
    """The truth and the PSF, hidden and centred under the image."""
    axes = "ZYX"[-sample.image.ndim :]
    layers = []
    for suffix, data in ((" truth", sample.truth), (" psf", sample.psf), ("", sample.image)):
        metadata = {"unit": sample.unit, **({} if suffix else sample.optics)}
        image = Observation(data, axes, sample.spacing, metadata)
        ((data, options, kind),) = layer_data(image, sample.name + suffix)
        sizes = zip(sample.image.shape, data.shape, sample.spacing, strict=True)
        options["translate"] = [(n // 2 - own // 2) * step for n, own, step in sizes]
        if suffix == " psf":
            options |= {"gamma": 0.5, "contrast_limits": (0, float(data.max()))}
        layers.append((data, options | display | {"visible": not suffix}, kind))
    return layers
