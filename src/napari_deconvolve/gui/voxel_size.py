"""Giving a typed voxel size to an image and to all that lies on it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.layers import Image

from .layer_image import LayerImage
from .marks import is_made_from


def give_voxel_size(
    viewer: Any, image: LayerImage, axes: str, sizes: Mapping[str, float], unit: str
) -> None:
    """Rescale the image, its results and what is drawn on it. The view shows the same pixels."""
    source, dims, camera = image.layer, viewer.dims, viewer.scene.camera
    letters = [axes[axis] for axis in image.order][: source.ndim]
    old, old_units = np.array(source.scale), source.units
    new = np.array([math.copysign(sizes.get(a, s), s) for a, s in zip(letters, old, strict=True)])
    units = [unit if a in sizes else own for a, own in zip(letters, old_units, strict=True)]
    pixel, centre = source.world_to_data(dims.point), np.array(camera.center)
    for layer in list(viewer.layers):
        count = min(layer.ndim, source.ndim)
        drawn = not isinstance(layer, Image) and np.allclose(layer.scale[-count:], old[-count:])
        if layer in image.layers or drawn or is_made_from(layer, *image.layers):
            factors = np.r_[np.ones(layer.ndim - count), (new / old)[-count:]]
            scale = [*layer.scale[:-count], *new[-count:]]
            layer.units = (*layer.units[:-count], *units[-count:])
            layer.scale, layer.translate = scale, layer.translate * factors
    # The sliders and the camera keep their world position, which is now that of other pixels.
    dims.set_point(range(dims.ndim - source.ndim, dims.ndim), source.data_to_world(pixel))
    factors = np.r_[np.ones(3), new / old][-3:]
    camera.center, camera.zoom = tuple(centre * factors), camera.zoom / factors[-1]
