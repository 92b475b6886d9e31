"""A result's file holds what repeats it: settings, PSF and mask; and its point sources."""

import csv
import dataclasses
import io

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal

import napari_deconvolve as nd
from napari_deconvolve.io.attachments import TIFF_TAG
from napari_deconvolve.io.saving import result_image, write_all
from napari_deconvolve.io.tables import sources_csv

ENDINGS = [".fits", ".fits.gz", ".ome.tif", ".ome.zarr"]
IMAGE = np.random.default_rng(0).poisson(50, (2, 24, 28)).astype("f4")
NARROW, WIDE = nd.psf.gaussian(fwhm=2), nd.psf.gaussian(fwhm=3)
SOURCES = {"y": np.array([1.5, 20.25]), "x": np.array([3.0, 0.1]), "flux": np.array([9e3, 1 / 3])}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("kind", ["one", "channels", "varying"])
def test_a_result_is_repeated_from_its_file(tmp_path, ending, kind):
    psf = {
        "one": lambda: NARROW[1:],
        "channels": lambda: [NARROW, WIDE],
        "varying": lambda: nd.psf.grid([NARROW, WIDE], [(12, 0), (12, 27)]),
    }[kind]()
    result = nd.deconvolve(IMAGE, psf, axes="CYX", iterations=3)
    path = nd.write(tmp_path / f"a{ending}", result)
    again = nd.deconvolve(IMAGE, nd.read(f"{path}[PSF]"), settings=nd.load_recipe(path))
    assert_array_equal(again.image, result.image)
    saved = nd.read(path)
    assert len(saved.metadata["parts"]) == 1
    used = result.psf if kind == "channels" else [result.psf]
    for before, after in zip(used, saved.metadata["used_psf"], strict=True):
        assert_array_equal(after, before)
        assert (after.origin, after.varies) == (before.origin, kind == "varying")


@pytest.mark.parametrize("ending", ENDINGS)
def test_sources_and_a_large_mask_are_kept_also_in_a_copy(tmp_path, ending):
    mask = np.random.default_rng(0).random((500, 500)) < 0.3
    result = nd.Result(mask * 1.0, 1, "", {}, nd.Settings(mask=mask, iterations=1), sources=SOURCES)
    path = nd.write(tmp_path / f"a{ending}", result)
    for one in (path, nd.write(tmp_path / "copy.fits", nd.read(path))):
        np.testing.assert_equal(nd.read(one).metadata["sources"], SOURCES)
        assert_array_equal(nd.load_recipe(one).mask, mask)


@pytest.mark.parametrize("ending", [".fits", ".ome.tif"])
def test_each_image_of_a_file_has_its_own_psf(tmp_path, ending):
    results = [nd.deconvolve(IMAGE[0], psf, iterations=1) for psf in (NARROW, WIDE)]
    path = write_all(tmp_path / f"a{ending}", [result_image(result) for result in results])
    assert_array_equal(nd.read(path, part="psf").data, results[0].psf)
    assert_array_equal(nd.read(path, part="PSF,2").data, results[1].psf)
    with pytest.raises(nd.InputError, match="no part 'PSF,3'"):
        nd.read(path, part="PSF,3")


def test_other_programs_find_the_psf_and_sources_in_fits_and_one_image_in_tiff(tmp_path):
    result = dataclasses.replace(nd.deconvolve(IMAGE[0], NARROW, iterations=1), sources=SOURCES)
    path = nd.write(tmp_path / "a.fits", result)
    assert_array_equal(fits.getdata(path, "PSF"), result.psf)
    assert_array_equal(fits.getdata(path, "SOURCES")["flux"], SOURCES["flux"])
    with tifffile.TiffFile(nd.write(tmp_path / "a.tif", result)) as tiff:
        assert (len(tiff.series), len(tiff.pages)) == (1, 1)


def test_a_damaged_psf_does_not_cost_the_image(tmp_path):
    result = nd.deconvolve(IMAGE[0], NARROW, iterations=1)
    with tifffile.TiffFile(path := nd.write(tmp_path / "a.tif", result), mode="r+") as tiff:
        tiff.pages.first.tags[TIFF_TAG].overwrite(bytes(100))
    image = nd.read(path)
    assert_array_equal(image.data, result.image)
    assert [note.code for note in image.metadata["notes"]] == ["attachments-unreadable"]


def test_sources_as_csv_lose_no_digit():
    rows = list(csv.DictReader(io.StringIO(sources_csv(SOURCES))))
    np.testing.assert_equal({key: [float(row[key]) for row in rows] for key in rows[0]}, SOURCES)


def test_no_header_overrules_a_recipe(tmp_path):
    fits.writeto(tmp_path / "a.fits", IMAGE[0], fits.Header({"GAIN": 4}))
    recipe = nd.load_recipe(nd.save_recipe(tmp_path / "a.json", nd.Settings(iterations=1)))
    assert nd.deconvolve(nd.read(tmp_path / "a.fits"), NARROW, settings=recipe).settings.gain == 1


def test_a_released_result_without_a_method_gets_that_releases_own(tmp_path):
    path = nd.write(tmp_path / "a.fits", IMAGE, settings=nd.Settings())
    assert nd.load_recipe(path) == nd.Settings()
    fits.setval(path, "DECONV", value=fits.getval(path, "DECONV").replace('"method":"auto"', ""))
    assert nd.load_recipe(path) == nd.Settings(method="rl", acceleration="nesterov")
