import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import napari_deconvolve as nd
from napari_deconvolve import samples

LENS = {"na": 1.2, "wavelength": 0.5, "immersion_index": 1.33, "spacing": (0.3, 0.1, 0.1)}
LENS_FLAGS = (
    "--na 1.2 --wavelength 0.5 --immersion-index 1.33 --spacing 0.3,0.1,0.1 --psf-shape 5,9,9"
)


@pytest.mark.parametrize(
    ("model", "flags", "arguments"),
    [
        (
            "confocal",
            f"{LENS_FLAGS} --excitation 0.48 --pinhole 0,5",
            {"excitation": 0.48, "pinhole": 0.5},
        ),
        (
            "two-photon",
            f"{LENS_FLAGS} --depth 3 --sample-index 1.4",
            {"depth": 3, "sample_index": 1.4},
        ),
        ("light-sheet", f"{LENS_FLAGS} --thickness 2", {"thickness": 2}),
        ("moffat", "--fwhm 3 --moffat-beta 4", {"fwhm": 3, "beta": 4}),
        ("gaussian", "--sigma 2,1,1", {"sigma": (2, 1, 1)}),
        (
            "airy",
            "--diameter 2.4 --wavelength 1 --spacing 0.04 --zernike 4=0.05 --psf-shape 15",
            {"diameter": 2.4, "wavelength": 1, "spacing": 0.04, "zernike": {4: 0.05}, "shape": 15},
        ),
    ],
)
def test_psf_models(cli, model, flags, arguments):
    if "--na" in flags:
        arguments = {**LENS, "shape": (5, 9, 9), **arguments}
    assert "Full width at half maximum" in cli("psf", model, flags, "-o psf.fits").out
    made = nd.read("psf.fits")
    assert np.array_equal(made.data, getattr(nd.psf, model.replace("-", "_"))(**arguments))
    assert made.spacing == {"airy": (0.04, 0.04)}.get(model, arguments.get("spacing"))
    assert "add --overwrite" in cli("psf", model, flags, "-o psf.fits", status=2).err


def test_psf_from_stars(cli):
    points = np.zeros((120, 120))
    points[20::40, 20::40] = 1e5
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, 1.5) + 50)
    nd.write("field.fits", image, spacing=(0.5, 0.5), metadata={"unit": "arcsec"})
    assert "arcsec" in cli("psf stars field.fits -o psf.fits").out
    assert nd.psf.widths(nd.read("psf.fits").data) == pytest.approx((3.53, 3.53), rel=0.03)
    cli("run field.fits --psf-model stars --background 50 --iterations 10 -o out.fits")
    assert nd.read("out.fits").data.max() > 2 * image.max()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"widefield {LENS_FLAGS} --na 1.4", "immersion"),
        ("widefield --na 1.2", "Add --spacing --immersion-index --wavelength"),
        ("gaussian --fwhm 2 --na 1", "--na has no meaning"),
        ("beads", "Name the image"),
        ("born-wolf", "no PSF model 'born-wolf'"),
    ],
)
def test_psf_refusals(cli, words, message):
    assert message in cli("psf", words, "-o psf.tif", status=2).err
    assert not Path("psf.tif").exists()


def test_info_plans_from_the_header_alone(cli):
    with Path("big.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (6000, 6000)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 6000**2)
    Path("cut.fits").write_bytes(b"SIMPLE  =")
    said = cli("info cut.fits big.npy --fwhm 3 --memory 500MB", status=1)
    assert "6000 × 6000, uint8" in said.out
    assert "tiles" in said.out
    assert "cut.fits is truncated" in said.err
    assert "runs whole" in cli("info big.npy --memory 100GB").out
    assert len(list(Path().iterdir())) == 2


def test_info_tells_how_a_result_was_made(cli, night):
    cli("run night/frame0.fits --psf psf.fits --method isra --iterations 2 -o out.tif")
    out = cli("info out.tif").out
    assert all(fact in out for fact in ("method=isra", "iterations=2", "psf.fits", nd.__version__))


def test_demo_without_a_display_writes_files_and_replaces_none(cli, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    sample = samples.star_field(shape=(64, 64), stars=10)
    monkeypatch.setattr(samples, "star_field", lambda: sample)
    Path("demo_before_after.png").write_text("mine")
    assert "no display" in cli("demo").out
    assert Path("demo_before_after.png").read_text() == "mine"
    result = nd.read("demo-2_deconvolved.fits").data
    blurred = sample.image - sample.background
    assert np.linalg.norm(result - sample.truth) < 0.9 * np.linalg.norm(blurred - sample.truth)
    assert nd.read("demo-2_before_after.png").data.std() > 0


def test_demo_with_a_display_opens_the_window(cli, monkeypatch):
    opened = []
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.delenv("QT_QPA_PLATFORM", raising=False)
    window = SimpleNamespace(show_demo=lambda: opened.append(True))
    monkeypatch.setitem(sys.modules, "napari_deconvolve.gui.demo", window)
    cli("demo")
    assert opened
    assert not list(Path().iterdir())
