"""Check an installed napari-deconvolve, from a folder outside the checkout.

python check_install.py library    installed without extras: no Qt, and the command works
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


def library():
    assert not any(map(find_spec, ("PyQt5", "PyQt6", "PySide6"))), "a Qt binding was installed"
    assert (Path(nd.__file__).parent / "py.typed").exists()
    command = Path(sysconfig.get_path("scripts")) / "napari-deconvolve"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([command, "demo", "--output", folder], check=True)
        (saved,) = Path(folder).glob("*.fits")
        assert np.isfinite(nd.read(saved).data).all()
        assert list(Path(folder).glob("*.png"))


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
