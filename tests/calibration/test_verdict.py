"""The verdict names the fault that a result has, and none that it has not."""

import dataclasses

import numpy as np
import pytest
from scenes_for_calibration import blur, clouds, gaussian, record, stars

import napari_deconvolve as nd

G = gaussian(1.5, 1.5)
STARS = record(blur(stars((140, 140), 14, 1e5) + 200, G, "valid"))
CLOUDS = record(blur(clouds((108, 108), 2000), G, "valid"))


def verdict(image, psf=G, change=None, **fields):
    result = nd.deconvolve(image, psf, **fields)
    if change:
        result = dataclasses.replace(result, image=change(result.image))
    return nd.assess(image, psf, result).verdict


@pytest.mark.parametrize(
    ("image", "fields", "level", "code"),
    [
        (CLOUDS, {"iterations": 5}, "good", "fits"),
        (CLOUDS * 7.0, {"iterations": 5}, "good", "fits"),
        (CLOUDS, {"method": "wiener"}, "good", "fits"),
        (CLOUDS, {"iterations": 200}, "poor", "noise"),
        (STARS, {"iterations": 12}, "poor", "rings"),
        (STARS, {"method": "rl", "iterations": 1}, "poor", "misfit"),
    ],
)
def test_named_methods(image, fields, level, code):
    assert verdict(image, **fields)[:2] == (level, code)


def test_a_changed_flux_is_named_with_its_size():
    found = verdict(CLOUDS, change=lambda x: 1.13 * x, iterations=5, boundary="periodic")
    assert found[:2] == ("poor", "flux")
    assert "13% more" in str(found)


def test_light_that_returns_from_beyond_the_edges_is_no_fault():
    psf = gaussian(4, 1.5, 1.5)
    scene = np.zeros((8, 40, 40))
    scene[3:5, 12:28, 12:28] = 3000
    image = record(blur(scene, psf) + 1)
    result = nd.deconvolve(image, psf, method="rl", iterations=1, background=1)
    found = nd.assess(image, psf, dataclasses.replace(result, image=scene))
    assert found.flux_out > 1.3 * found.flux_in
    assert found.verdict.level == "good"
    assert "edges" in found.verdict.text


def test_a_psf_of_one_pixel_is_no_success():
    assert verdict(CLOUDS, gaussian(0.3, 0.3), iterations=3).code == "unchanged"


@pytest.mark.parametrize("shape", [(5,), (300,), (3, 3), (1, 40), (2, 30, 30)])
def test_small_and_empty_frames_get_a_verdict(shape):
    psf = gaussian(*[1.0] * len(shape))
    for image in (np.full(shape, 5.0), record(np.full(shape, 50.0))):
        assert verdict(image, psf, iterations=2).level == "good"
