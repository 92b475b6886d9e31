"""Flawed pixels cost little more than with a perfect mask, and real light is never masked."""

import numpy as np
import pytest
from scenes_for_automatic import PSF, SKY, clouds, error, moffat, observe, psf_of

import napari_deconvolve as nd

TRUTH = 300 * clouds() + 200
ROWS, COLUMNS = np.indices(TRUTH.shape)
SCATTERED = np.random.default_rng(4).random(TRUTH.shape) < 0.002
FLAWS = {
    "hot": lambda y: y + 40_000 * SCATTERED,
    "dead": lambda y: y * ~SCATTERED,
    "cosmic ray": lambda y: y + 3000 * ((ROWS == COLUMNS + 9) & (abs(ROWS - 40) < 5)),
    "cosmic ray on the edge": lambda y: y + 3000 * ((ROWS == 95) & (abs(COLUMNS - 40) < 4)),
    "dead column": lambda y: y * (COLUMNS != 31),
    "bright row": lambda y: y + 400 * (ROWS == 60),
    "border": lambda y: y * (COLUMNS > 0.2 * ROWS + 3),
}


def assert_as_with_a_mask(clean, flawed, truth, psf):
    mask = flawed != clean
    found, masked = nd.deconvolve(flawed, psf), nd.deconvolve(flawed, psf, mask=mask)
    assert found.defects[mask].all()
    assert found.defects.sum() < 1.5 * mask.sum() + 3
    assert error(found.image[~mask], truth[~mask]) < 1.15 * error(masked.image[~mask], truth[~mask])
    (note,) = (note for note in found.notes if note.code == "defects")
    assert f"{found.defects.sum():,}" in note
    return found


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_found_counted_and_harmless(flaw):
    clean = observe(TRUTH)
    flawed = FLAWS[flaw](clean)
    result = assert_as_with_a_mask(clean, flawed, TRUTH + SKY, PSF)
    assert result.image[flawed != clean].any() == (flaw != "border")


@pytest.mark.parametrize("planes", [slice(-1, None), slice(-6, None), slice(7, 8)], ids=str)
def test_blank_planes(planes):
    truth = TRUTH[:40, :40] * np.hanning(24)[2:-2, None, None]
    clean = observe(truth)
    flawed = clean.copy()
    flawed[planes] = 0
    assert_as_with_a_mask(clean, flawed, truth + SKY, psf_of(ndim=3))


def test_the_search_can_be_turned_off_and_serves_named_methods_on_request():
    flawed = FLAWS["hot"](observe(TRUTH))
    assert nd.deconvolve(flawed, PSF, find_defects=False).defects is None
    plain, mended = (nd.deconvolve(flawed, PSF, iterations=9, find_defects=f) for f in (None, True))
    assert error(mended.image, TRUTH + SKY) < 0.2 * error(plain.image, TRUTH + SKY)


@pytest.mark.parametrize("fwhm", [1.2, 2.0])
def test_narrow_stars_and_single_photons_are_not_masked(fwhm):
    rng = np.random.default_rng(5)
    stars = sum(5000 * moffat((96, 96), at, fwhm) for at in rng.uniform(5, 90, (20, 2)))
    for photons in (stars + SKY, stars / 500 + 0.02):
        result = nd.deconvolve(rng.poisson(photons), psf_of(fwhm), iterations=1, find_defects=True)
        assert not result.defects.any()
