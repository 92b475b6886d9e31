"""Pictures for where there is no window: convergence, and before and after."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..io.atomic import atomic_path
from ..results import Result

_CURVES = {
    "objective": "Objective",
    "discrepancy": "Discrepancy",
    "acceleration": "Acceleration factor",
    "error": "Error against the truth",
}


def save_convergence(path: Path, results: Mapping[str, Result], *, overwrite: bool) -> None:
    """Plot the histories of a file's images against the iteration."""
    shown = [name for name in _CURVES if any(name in r.history for r in results.values())]
    figure = _figure(6.4, 1.0 + 1.7 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, shown, strict=True):
        curves = [np.asarray(result.history.get(name, ())) for result in results.values()]
        for curve in curves:
            panel.plot(np.arange(1, len(curve) + 1), curve, marker="." if len(curve) < 30 else "")
        values = np.concatenate(curves)
        values = values[np.isfinite(values)]
        if values.size and values.min() > 0 and values.max() > 100 * values.min():
            panel.set_yscale("log")
        if name == "discrepancy" and all(result.noise_matches for result in results.values()):
            panel.axhline(1, color="grey", linestyle="--", linewidth=1)
        panel.set_ylabel(_CURVES[name])
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel("Iteration")
    panels[-1].xaxis.get_major_locator().set_params(integer=True)
    if len(results) > 1:
        for label in panels[0].legend(panels[0].lines, list(results)).get_texts():
            label.set_parse_math(False)
    else:
        (result,) = results.values()
        figure.suptitle(result.stop_reason, fontsize="medium", wrap=True, parse_math=False)
    _save(figure, path, overwrite)


def save_before_after(
    path: Path, before: np.ndarray, after: np.ndarray, *, overwrite: bool
) -> None:
    """Show two 2-D images side by side at one contrast."""
    from matplotlib.colors import AsinhNorm

    top = float(np.percentile(before, 99.9))
    norm = AsinhNorm(linear_width=top / 10, vmin=0, vmax=2 * top)
    figure = _figure(10, 5.3)
    for panel, title, image in zip(
        figure.subplots(1, 2), ("Before", "After"), (before, after), strict=True
    ):
        panel.imshow(image, norm=norm, cmap="magma", interpolation="nearest")
        panel.set_title(title)
        panel.set_axis_off()
    _save(figure, path, overwrite)


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure  # unlike pyplot, it never looks for Qt

    return Figure((width, height), dpi=110, layout="constrained")


def _save(figure: Any, path: Path, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, format="png")
