"""Real files, with no settings."""

import numpy as np
import pytest
from scenes_for_automatic import distance
from scipy import ndimage

import napari_deconvolve as nd


def grain(image, faint):
    return np.median(np.abs(image - ndimage.uniform_filter(image, 3))[faint])


def test_m51_gets_sharper_stars_with_no_rings_and_no_more_noise(shared_data):
    observation = nd.read(shared_data / "astro/M51.fits")
    image, result = np.asarray(observation.data, float), nd.deconvolve(observation)
    faint = image < np.median(image)
    assert grain(result.image, faint) < grain(image, faint)
    assert 0.85 < result.history["discrepancy"][-1] < 1.15
    for star in np.column_stack([result.sources["y"], result.sources["x"]])[:8]:
        radius = np.rint(distance(image.shape, star))
        level = np.median(image[(radius >= 10) & (radius <= 16)])
        assert min(result.image[radius == r].mean() for r in range(2, 11)) > 0.88 * level
        assert result.image[radius <= 1].max() > 1.3 * image[radius <= 1].max()
    assert nd.assess(observation, "auto", result).verdict.level == "good"


def test_beta_by_discrepancy_finds_its_root_on_a_drizzled_image(shared_data):
    image = nd.read(shared_data / "astro/abell_2744_spiral_galaxy_f105w.fits.gz")
    psf = nd.read(shared_data / "astro/f105w_psf.fits.gz")
    result = nd.deconvolve(image, psf, penalty="hypersurface", beta="discrepancy")
    assert result.history["discrepancy"][-1] == pytest.approx(1, abs=0.03)
    assert result.noise_matches and result.settings.beta > 0
