"""What `assess` reports about a result."""

import dataclasses

import numpy as np
import pytest
from scenes_for_calibration import airy, blur, clouds, gaussian, record, stars
from scipy import ndimage

import napari_deconvolve as nd

G = gaussian(2, 2)
SCENE = clouds((112, 112), 2000)
TRUTH, NOISELESS = SCENE[8:-8, 8:-8], blur(SCENE, G, "valid")


def assess(image, restored, psf=G, **fields):
    """Assess any image as if a run with these settings had given it."""
    result = nd.deconvolve(image, psf, **{"method": "rl", "iterations": 1} | fields)
    return nd.assess(image, psf, dataclasses.replace(result, image=restored))


def test_residuals_are_equation_51_in_photons():
    model = ndimage.convolve(TRUTH, G, mode="wrap") + 30
    image = record(model, gain=0.5, offset=100, read_noise=4)
    image[3, 4] = np.nan
    camera = {"gain": 0.5, "offset": 100, "read_noise": 4, "background": 60}
    found = assess(image, TRUTH / 0.5, boundary="periodic", **camera)
    expected = (model - (image - 100) * 0.5) / np.sqrt(model + 16)
    np.testing.assert_allclose(found.residuals, expected, atol=1e-3)
    assert found.flux_in == pytest.approx(np.nansum(image - 160), rel=1e-5)
    assert found.flux_out == pytest.approx(2 * (TRUTH.sum() - TRUTH[3, 4]))
    assert found.notes == ()


def test_gaussian_residuals_use_the_variance_map():
    model = ndimage.convolve(TRUTH, G, mode="wrap")
    variance = np.linspace(1, 100, 96) * np.ones((96, 1))
    noise = np.random.default_rng(0).normal(size=model.shape)
    fields = {"method": "isra", "variance": variance, "boundary": "periodic"}
    found = assess(model + noise * np.sqrt(variance), TRUTH, **fields)
    np.testing.assert_allclose(found.residuals, -noise, atol=1e-2)


def test_the_true_object_leaves_a_unit_gaussian_up_to_the_edges():
    found = assess(record(NOISELESS), TRUTH)
    assert found.residual_std == pytest.approx(1, abs=0.03)
    assert 0.6 < found.residuals[[0, -1]].std() < 1.1  # light from outside absorbs some noise
    np.testing.assert_allclose(found.histogram, found.gaussian, atol=0.04)
    assert found.gaussian.max() == pytest.approx(1 / np.sqrt(2 * np.pi), rel=0.01)
    assert assess(record(NOISELESS), NOISELESS).residual_std > 1.3


def test_stars_across_the_edge_leave_no_false_residuals():
    scene = stars((80, 80), 20, 1e5)
    scene[[8, 5, 70], [30, 60, 20]] = 1e5
    image = record(blur(scene, G, "valid") + 20)
    assert assess(image, scene[8:-8, 8:-8], background=20).residual_std < 1.25


def test_an_unknown_gain_does_not_make_good_residuals_look_bad():
    found = assess(record(NOISELESS, gain=0.1), TRUTH / 0.1)
    assert found.residual_std == pytest.approx(1, abs=0.1)
    assert "noise measured in the image" in found.summary()


def test_the_equivalent_filter_of_a_known_filter():
    image = record(blur(stars((96, 96), 300, 1e4), G))
    smoothed = np.fft.ifftn(ndimage.fourier_gaussian(np.fft.fftn(image), 1)).real
    found = assess(image, smoothed, boundary="periodic")
    expected = np.exp(-2 * np.pi**2 * found.frequencies**2)
    np.testing.assert_allclose(found.equivalent_filter, expected, atol=0.02)
    low = found.frequencies < 0.1  # where the Wiener filter is the inverse filter
    np.testing.assert_allclose(found.wiener_filter[low], expected[low] ** -4, rtol=0.1)
    assert found.wiener_filter[-1] < 0.01


def test_iterations_put_power_beyond_the_cutoff():
    psf = airy(0.25)
    image = record(blur(stars((64, 64), 5, 1e5), psf) + 1)
    fields = {"boundary": "periodic", "background": 1, "method": "rl"}
    early, late = (
        nd.assess(image, psf, nd.deconvolve(image, psf, iterations=n, **fields)) for n in (1, 50)
    )
    assert late.cutoff == pytest.approx(0.25, abs=0.02)
    assert early.beyond_cutoff < 0.03 < 0.1 < late.beyond_cutoff
    point = np.pad([[1.0]], (31, 32))  # a flat spectrum: the share is that of the area
    share = assess(image, point, psf, **fields).beyond_cutoff
    assert share == pytest.approx(1 - np.pi * 0.25**2, abs=0.03)


def test_several_frames_are_refused():
    image = np.ones((2, 16, 16))
    with pytest.raises(nd.InputError, match="Give one frame"):
        nd.assess(image, G, nd.deconvolve(image, G, method="rl", iterations=1))
