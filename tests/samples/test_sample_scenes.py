import numpy as np
import pytest
from scipy import ndimage, signal

from napari_deconvolve import samples
from napari_deconvolve.psf.prepare import prepare


def chi_squared(image, mean):
    return np.mean((image - mean) ** 2 / mean)


@pytest.mark.parametrize("blur", ["narrow", "wide"])
def test_three_stars_are_a_poisson_draw_of_the_periodic_blur(blur):
    sample = samples.three_stars(photons=1e8, blur=blur)
    assert sample.truth.sum() == pytest.approx(1e8, rel=1e-5)
    assert ndimage.label(sample.truth > 0)[1] == 3
    tiled = signal.fftconvolve(np.tile(sample.truth.astype(float), (3, 3)), sample.psf)
    assert chi_squared(sample.image, tiled[96:160, 96:160]) == pytest.approx(1, abs=0.08)
    assert prepare(sample.psf).notes == ()


@pytest.mark.parametrize(
    "make",
    [
        lambda **k: samples.star_field(shape=(90, 101), **k),
        lambda **k: samples.cell(shape=(9, 40, 33), **k),
    ],
)
def test_light_enters_from_outside_the_field(make):
    sample = make()
    assert sample.image.shape == sample.truth.shape
    assert len(sample.spacing) == sample.image.ndim == sample.psf.ndim
    assert prepare(sample.psf).notes == ()
    inside = signal.fftconvolve(sample.truth.astype(float), sample.psf, "same") + sample.background
    excess = (sample.image - inside) / np.sqrt(inside)
    assert excess.min() > -5.5
    assert excess.max() > 8
    np.testing.assert_array_equal(make().image, sample.image)
    assert not np.array_equal(make(seed=1).image, sample.image)


def test_the_star_field_is_its_truth_blurred():
    sample = samples.star_field()
    mean = signal.fftconvolve(sample.truth.astype(float), sample.psf, "valid") + sample.background
    assert chi_squared(sample.image[15:-15, 15:-15], mean) == pytest.approx(1, abs=0.03)
