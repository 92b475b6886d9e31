import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_deconvolve as nd
from napari_deconvolve.psf.prepare import prepare


def bell(shape, sigma, centre=None):
    centre = [n // 2 for n in shape] if centre is None else centre
    axes = zip(np.indices(shape), centre, np.broadcast_to(sigma, len(shape)), strict=True)
    return np.exp(-sum(((grid - c) / s) ** 2 for grid, c, s in axes) / 2)


def shift_of(prepared):
    return np.subtract(ndimage.center_of_mass(prepared.kernel), prepared.origin)


def noted(prepared, words):
    return any(words in note for note in prepared.notes)


CLEAN = {
    "box": np.ones((5, 5)),
    "even box": np.ones((4, 6)),
    "ramp": np.arange(1.0, 16).reshape(3, 5),
    "one pixel": np.ones((1, 1)),
    "cut Gaussian": bell((9, 9), 3),
    "even Gaussian": bell((8, 10), 1.5, (3.5, 4.5)),
    "cut Moffat": nd.psf.moffat(fwhm=5, beta=1.3, shape=21),
    "Airy": nd.psf.airy(diameter=1, wavelength=0.5, spacing=0.04, shape=32),
    "widefield": nd.psf.widefield(
        na=1.4, wavelength=0.5, immersion_index=1.5, spacing=(0.4, 0.1, 0.1), shape=(15, 15, 15)
    ),
    "line": bell((21,), 3),
}


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_psf_is_only_normalised(name):
    psf = CLEAN[name].astype(float)
    prepared = prepare(psf)
    np.testing.assert_allclose(prepared.kernel, psf / psf.sum(), rtol=1e-12)
    assert prepared.origin == tuple(n // 2 for n in psf.shape)
    assert prepared.notes == ()


@pytest.mark.parametrize("shape", [(3, 3), (3, 5), (4, 6), (9, 9), (3, 5, 7), (15,)])
def test_a_random_psf_takes_the_middle(shape):
    for seed in range(20):
        prepared = prepare(np.random.default_rng(seed).random(shape))
        assert (prepared.origin, prepared.notes) == (tuple(n // 2 for n in shape), ())


@pytest.mark.parametrize("shape", [(25, 25), (24, 26), (11, 24, 25)])
@pytest.mark.parametrize("fault", ["off centre", "corner"])
def test_a_misplaced_core_causes_no_shift(shape, fault):
    psf = bell(shape, 1.0)
    psf = np.roll(psf, 3, axis=-1) if fault == "off centre" else np.fft.ifftshift(psf)
    prepared = prepare(psf)
    np.testing.assert_allclose(shift_of(prepared), 0, atol=1e-4)
    assert noted(prepared, "core is at" if fault == "off centre" else "corner")


def test_a_one_sided_tail_is_not_taken_for_wrapped():
    prepared = prepare(np.exp(-np.arange(20) / 2))
    assert prepared.origin == (0,)
    assert prepared.kernel.argmax() == 0


def test_a_given_origin_is_obeyed():
    psf = bell((15, 15), 2, (4, 9))
    assert prepare(psf, origin="middle").origin == (7, 7)
    assert prepare(psf, origin=(2, 3)).origin == (2, 3)
    wrapped = prepare(np.fft.ifftshift(bell((16, 16), 1.5)), origin=(0, 0))
    np.testing.assert_allclose(shift_of(wrapped), 0, atol=1e-4)


@pytest.mark.parametrize("padding", [60, (0, 60)])
def test_padding_is_trimmed(padding):
    psf = np.random.default_rng(0).random((3, 5))
    prepared = prepare(np.pad(psf, padding))
    np.testing.assert_allclose(prepared.kernel, psf / psf.sum())
    assert prepared.origin == (1, 2)
    assert noted(prepared, "trimmed")


@pytest.mark.parametrize(
    ("shape", "peak", "noise"),
    [((15, 15), 1000, 0), ((31, 31), 1000, 5), ((64, 64), 5000, 45), ((21, 41, 41), 3000, 40)],
)
def test_a_pedestal_and_its_noise_are_removed(shape, peak, noise):
    clean = bell(shape, 1.8)
    bead = 100 + peak * clean + np.random.default_rng(0).normal(0, noise, shape)
    prepared = prepare(bead)
    assert noted(prepared, "pedestal")
    assert prepared.kernel.min() >= 0
    assert prepared.kernel[prepared.origin] == pytest.approx(1 / clean.sum(), rel=0.05)


def test_noise_around_zero_does_not_become_a_pedestal():
    clean = bell((101, 101), 2)
    prepared = prepare(clean + np.random.default_rng(1).normal(0, 0.01, clean.shape))
    assert noted(prepared, "negative pixels")
    assert prepared.kernel.max() == pytest.approx(1 / clean.sum(), rel=0.04)


def test_a_real_bead_has_about_the_same_flux_in_every_plane(shared_data):
    bead = tifffile.imread(shared_data / "micro/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif")
    prepared = prepare(bead[:, 64:192, 64:192])
    flux = prepared.kernel.sum(axis=(1, 2))
    assert noted(prepared, "pedestal")
    assert flux.max() / flux.min() < 1.5
    assert prepared.kernel[prepared.origin] == prepared.kernel.max()


@pytest.mark.parametrize("shape", [(41, 41, 41), (40, 42, 41)])
@pytest.mark.parametrize("spacing", [(0.3, 0.1, 0.1), (0.07, 0.033, 0.06)])
def test_resampling_keeps_position_and_width(shape, spacing):
    fine = np.array([0.1, 0.05, 0.05])
    psf = bell(shape, 4, (np.array(shape) - 1) / 2)
    prepared = prepare(psf, spacing=spacing, psf_spacing=fine)
    assert noted(prepared, "resampled")
    assert prepared.kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(shift_of(prepared), 0, atol=1e-4)
    for axis, grid in enumerate(np.indices(prepared.kernel.shape)):
        variance = np.sum(prepared.kernel * ((grid - prepared.origin[axis]) * spacing[axis]) ** 2)
        expected = (4 * fine[axis]) ** 2 + (spacing[axis] ** 2 - fine[axis] ** 2) / 12
        assert variance == pytest.approx(expected, rel=0.01)


def test_a_whole_factor_is_plain_binning():
    psf = np.random.default_rng(0).random((9, 15))
    binned = psf.reshape(3, 3, 5, 3).sum(axis=(1, 3))
    np.testing.assert_allclose(prepare(psf, spacing=3, psf_spacing=1).kernel, binned / psf.sum())


def test_mixed_units_are_pointed_out():
    assert noted(prepare(bell((15, 15), 2), spacing=100, psf_spacing=0.05), "same units")


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (np.zeros((5, 5)), {}, "all zero"),
        (-np.ones((5, 5)), {}, "no positive"),
        (0.1 - bell((15, 15), 5), {}, "negative|no positive"),
        (np.array([1, np.nan, 1]), {}, "1 NaN"),
        (np.ma.masked_equal([1, 2, 1], 2), {}, "masked"),
        (np.ones((3, 3), complex), {}, "real numbers"),
        (np.ones((2,) * 4), {}, "4 dimensions"),
        (np.ones((0, 3)), {}, "empty"),
        (np.broadcast_to(1.0, (10**5, 10**5)), {}, "limit"),
        (np.ones((9, 9)), {"spacing": 1e-4, "psf_spacing": 100}, "limit.*same units"),
        (np.ones((3, 3)), {"psf_spacing": 1}, "give spacing too"),
        (np.ones((3, 3)), {"origin": (3, 0)}, "outside"),
        (np.ones((3, 3)), {"origin": (1,)}, "2 whole numbers"),
    ],
)
def test_refusals(psf, options, message):
    with pytest.raises(nd.InputError, match=message):
        prepare(psf, **options)


@given(
    shape=st.lists(st.integers(1, 14), min_size=1, max_size=3).map(tuple),
    seed=st.integers(0, 1000),
    dtype=st.sampled_from(["f8", ">f4", "i2"]),
    zoom=st.sampled_from([None, 0.7, 2]),
)
def test_any_psf_gives_a_kernel_that_its_chosen_origin_repeats(shape, seed, dtype, zoom):
    rng = np.random.default_rng(seed)
    psf = np.roll(
        1000 * bell(shape, rng.uniform(0.3, 3)), rng.integers(0, 8, len(shape)), range(len(shape))
    )
    psf = (psf + rng.normal(rng.choice([0, 100]), rng.choice([0, 5, 300]), shape)).astype(dtype)
    psf.flags.writeable = False
    options = {"spacing": zoom, "psf_spacing": zoom and 1}
    try:
        first = prepare(psf, **options)
    except nd.InputError:
        assert psf.sum() <= 0
        return
    assert first.kernel.min() >= 0
    assert first.kernel.sum() == pytest.approx(1)
    again = prepare(psf, origin=first.chosen_origin, **options)
    np.testing.assert_array_equal(again.kernel, first.kernel)
    assert again.origin == first.origin


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_psfs_units_do_not_matter(scale):
    psf = bell((21, 21), 2) + 0.1
    np.testing.assert_allclose(prepare(scale * psf).kernel, prepare(psf).kernel, atol=1e-12)
