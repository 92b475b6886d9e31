"""The layers that the main dock makes: results, and the passing ones that help to tune."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_deconvolve.explore.contrast import Limits
from napari_deconvolve.explore.inputs import Inputs
from napari_deconvolve.explore.run_log import RunLog
from napari_deconvolve.explore.session import Picture
from napari_deconvolve.gui.layers import SCRATCH, UNFINISHED, LiveLayer, placement
from napari_deconvolve.io.saving import result_image

RESIDUAL_SIGMAS = 4.0


class Output:
    """One layer that lies on its source and shows its pictures."""

    def __init__(self, viewer: Any, inputs: Inputs, suffix: str, *, scratch: bool = False):
        self._viewer, self._scratch = viewer, scratch
        self.source = source = inputs.layers.layer
        self.log: RunLog | None = None
        self.image: Any = None
        self._drawn_in: Any = None
        self._live = LiveLayer(
            viewer,
            f"{source.name} {suffix}",
            like=source,
            blending="translucent",  # added to its source, a result would look blurred
            cache=False,  # napari would keep a Zarr's unwritten tiles for ever
            metadata={SCRATCH if scratch else UNFINISHED: True},
        )

    @property
    def layer(self) -> Any:
        return self._live.layer

    def draw(self, inputs: Inputs, picture: Picture, limits: Limits | None = None) -> None:
        if picture.image is None:
            return
        self.image = picture.image
        translate = placement(self.source, inputs.layers.corner(inputs.part))["translate"]
        is_new = self.layer is None
        moved = is_new or not np.array_equal(self.layer.translate, translate)
        selection = self._viewer.layers.selection
        active = selection.active
        limits = limits or self._like_source(picture.limits)
        keywords = {"translate": translate} if moved else {}
        self._drawn_in = self._live.show(inputs.layers.view(picture.image), limits, **keywords)
        if is_new and self._scratch and active is not None:
            selection.active = active  # the user may be in the middle of drawing

    def begin(self) -> None:
        """Withdraw the recipe of a result that is about to change."""
        self.log = None
        if self.layer is not None and not self._scratch:
            self.layer.metadata = {UNFINISHED: True}

    def finish(self, log: RunLog, picture: Picture) -> None:
        """Draw the last picture, and let the layer say how it was made."""
        self.log = log
        self.draw(log.inputs, picture)
        if not self._scratch:
            self._sign()

    def keep(self, log: RunLog, suffix: str) -> None:
        """Turn a passing layer into a result."""
        self.log, self._scratch = log, False
        self._sign()
        self.layer.name = f"{self.source.name} {suffix}"

    def limits(self) -> Limits | None:
        """Return the contrast as it is now, for another layer to match."""
        if self.layer is None:
            return None
        low, bright = self.layer.contrast_limits
        return low, bright, max(bright, self.layer.contrast_limits_range[1])

    def depends_on(self, layer: Any) -> bool:
        """Whether this is its source, or its own layer, which the user has then deleted."""
        return layer is self.source or layer is self._drawn_in

    def remove(self) -> None:
        self._drawn_in = None
        self._live.remove()

    def _sign(self) -> None:
        assert self.log is not None and self.log.result is not None
        result = replace(self.log.result, image=self.image)
        metadata = self.log.inputs.layers.metadata_of(result_image(result))
        self.layer.metadata = metadata | {"stop_reason": result.stop_reason}

    def _like_source(self, limits: Limits | None) -> Limits | None:
        """Where the user has stretched the source to see its faint parts, stretch as much."""
        if limits is None:
            return None
        (low, bright, high), (black, white) = limits, self.source.contrast_limits
        if self.source.rgb:
            return black, white, max(white, high)
        if white < self.source.contrast_limits_range[1] and low + (white - black) > low:
            bright = min(bright, low + white - black)
        return low, bright, high


def show_before(viewer: Any, after: Output) -> LiveLayer:
    """Return the layer that lays the source over a result; `match_contrast` finishes it."""
    source = after.source
    before = LiveLayer(
        viewer,
        f"{source.name} before",
        like=source,
        blending="translucent",
        multiscale=source.multiscale,
        metadata={SCRATCH: True},
    )
    active = viewer.layers.selection.active
    before.show(source.data, (*source.contrast_limits, source.contrast_limits[1]))
    viewer.layers.selection.active = active
    return before


def match_contrast(before: Any, after: Output) -> None:
    """Give both the same contrast. A result has lost offset and background, so allow for them."""
    pedestal = 0.0
    if after.log is not None and after.log.result is not None:
        settings = after.log.result.settings
        background = settings.background
        is_known = isinstance(background, float | np.ndarray)
        pedestal = settings.offset + (float(np.nanmean(background)) if is_known else 0.0)
    before.contrast_limits = [limit + pedestal for limit in after.layer.contrast_limits]
    before.colormap, before.gamma = after.layer.colormap, after.layer.gamma


def show_residuals(viewer: Any, inputs: Inputs, residuals: np.ndarray) -> LiveLayer:
    """Add the residuals of one frame, in a diverging colour map around zero."""
    source, corner = inputs.layers.layer, inputs.layers.corner(inputs.part)
    shown = inputs.layers.view(residuals.reshape(inputs.shape))
    colours = {"name": "blue-white-red", "colors": ["#2166ac", "#f7f7f7", "#b2182b"]}
    layer = LiveLayer(
        viewer,
        f"{source.name} residuals",
        colormap=colours,
        metadata={SCRATCH: True},
        **placement(source, corner),
    )
    active = viewer.layers.selection.active
    layer.show(
        shown[..., 0] if source.rgb else shown,
        (-RESIDUAL_SIGMAS, RESIDUAL_SIGMAS, 3 * RESIDUAL_SIGMAS),
    )
    viewer.layers.selection.active = active  # it is the result that the user will want to save
    return layer
