"""The library, the window and the command line make the same of the same file."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from typer.testing import CliRunner

import napari_deconvolve as nd
from napari_deconvolve.cli import app

RNG = np.random.default_rng(0)
OPTICS = {"na": 1.2, "immersion_index": 1.33, "wavelength": (0.46, 0.52)}


def sky(folder):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [250.4, 36.5]
    wcs.wcs.cdelt = [-0.3 / 3600, 0.3 / 3600]
    header = wcs.to_header()
    header.update(GAIN=2.5, RDNOISE=4.0)
    fits.writeto(folder / "sky.fits", RNG.poisson(200, (24, 28)).astype("i2"), header)
    return folder / "sky.fits", nd.psf.gaussian(fwhm=5), (0.15, 0.15), "arcsec", ".fits"


def channels(folder, name="cells.ome.tif", axes="ZCYX", shape=(6, 2, 16, 18)):
    metadata = OPTICS | {"channel_names": ("DAPI", "GFP")}
    spacing = (0.3, 0.11, 0.11)
    path = nd.write(
        folder / name, RNG.poisson(80, shape), axes=axes, spacing=spacing, metadata=metadata
    )
    return path, nd.psf.gaussian(fwhm=2.5, ndim=3), spacing, "um", ".ome.tif"


def store(folder):
    return channels(folder, "cells.ome.zarr", "TCZYX", (2, 2, 6, 16, 18))


@pytest.mark.parametrize("make", [sky, channels, store])
def test_same_settings_pixels_and_saved_metadata(user, dialog, tmp_path, make):
    path, kernel, spacing, unit, ending = make(tmp_path)
    psf = nd.write(tmp_path / f"psf{ending}", kernel, spacing=spacing, metadata={"unit": unit})
    saved = {way: tmp_path / f"{way}{ending}" for way in ("library", "window", "command")}

    result = nd.deconvolve(nd.read(path), nd.read(psf), method="rl", iterations=3)
    nd.write(saved["library"], result)

    user.viewer.open(path, plugin="napari-deconvolve")
    user.viewer.open(psf, plugin="napari-deconvolve")
    user.run(method="rl", iterations=3)
    dialog(saved["window"].name)
    user.press("Save result…")
    user.settle()

    flags = ["--psf", psf, "--method", "rl", "--iterations", 3, "-o", saved["command"]]
    assert CliRunner().invoke(app, ["run", *map(str, [path, *flags])]).exit_code == 0

    def facts(way):
        data, axes, spacing, metadata = nd.read(saved[way])
        keys = ("unit", "gain", "channel_names", *OPTICS)
        sky = ending == ".fits" and WCS(fits.getheader(saved[way])).to_header_string()
        return np.asarray(data).tobytes(), axes, spacing, sky, [metadata.get(key) for key in keys]

    assert facts("library")[1:3] == nd.read(path)[1:3]
    for way in ("window", "command"):
        assert nd.load_recipe(saved[way]) == nd.load_recipe(saved["library"]) == result.settings
        assert facts(way) == facts("library")
