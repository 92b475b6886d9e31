"""Check an installed napari-deconvolve, from a folder outside the checkout.

python check_install.py library    no extras and no Qt, yet files are deconvolved with no PSF given
python check_install.py viewer     the plugin appears in napari, and Run gives a result
"""

import subprocess
import sys
import sysconfig
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import napari_deconvolve as nd
from napari_deconvolve import samples
from napari_deconvolve.io.formats import FORMATS


def library():
    assert not any(map(find_spec, ("PyQt5", "PyQt6", "PySide6"))), "a Qt binding was installed"
    assert (Path(nd.__file__).parent / "py.typed").exists()
    command = Path(sysconfig.get_path("scripts")) / "napari-deconvolve"
    sky = samples.star_field()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nd.write(folder / "sky.fits", sky.image, spacing=sky.spacing, metadata={"unit": sky.unit})
        subprocess.run([command, "run", "sky.fits", "--plot"], cwd=folder, check=True)
        sharp = nd.read(folder / "sky_deconvolved.fits").data
        before, after = (np.linalg.norm(x - sky.background - sky.truth) for x in (sky.image, sharp))
        assert after < 0.95 * before, f"the error went from {before:.4g} to {after:.4g}"
        assert list(folder.glob("*.png"))
        for entry in FORMATS.values():
            refuses_for_its_content(folder / f"empty{entry.endings[0]}")


def refuses_for_its_content(path):
    """A reader whose library is no declared dependency would fail in another way."""
    path.write_bytes(b"\0" * 64)
    try:
        nd.read(path)
    except nd.InputError as error:
        cause = error
        while cause is not None:
            assert not isinstance(cause, ImportError), f"{path.name}: {cause}"
            cause = cause.__cause__ or cause.__context__
    else:
        raise AssertionError(f"{path.name} was read")


def viewer():
    import napari
    from qtpy.QtWidgets import QApplication, QPushButton

    window = napari.Viewer()
    image, *_ = window.open_sample("napari-deconvolve", "three_stars")
    before = list(window.layers)
    _, dock = window.window.add_plugin_dock_widget("napari-deconvolve", "Deconvolve")
    buttons = getattr(dock, "native", dock).findChildren(QPushButton)
    next(button for button in buttons if button.text() == "Run").click()

    def sharpened():
        new = (layer for layer in window.layers if layer not in before)
        return any(layer.data.max() > 1.2 * image.data.max() for layer in new)

    deadline = time.monotonic() + 120
    while not sharpened():
        assert time.monotonic() < deadline, "Run gave no sharper layer"
        QApplication.processEvents()
        time.sleep(0.02)
    window.close()


if __name__ == "__main__":
    assert "site-packages" in Path(nd.__file__).parts, f"imported from {nd.__file__}"
    {"library": library, "viewer": viewer}[sys.argv[1]]()
    print(f"The installed package passed the {sys.argv[1]} check.")
