"""Inputs on which deconvolution tools commonly fail, from file to file."""

import imagecodecs
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

import napari_deconvolve as nd
from napari_deconvolve.choices import METHODS


def gaussian(width, ndim=2, half=None):
    half = half or int(4 * width)
    kernel = np.exp(-((np.indices([2 * half + 1] * ndim) - half) ** 2).sum(0) / (2 * width**2))
    return kernel / kernel.sum()


def star(flux, width=1.5, edge=33):
    return flux * gaussian(width, half=edge // 2)


def scene(seed=0):
    return np.random.default_rng(seed).poisson(star(2e4) + 30).astype("f4")


@pytest.fixture
def through(cli):
    """Deconvolve arrays by way of files, and keep what was printed in `said`."""

    def run(image, psf, flags="", method="rl", iterations=10):
        for name, array in (("image.npy", image), ("psf.npy", psf)):
            if array is not None:
                np.save(name, array)
        flags += f" --method {method}" + (f" --iterations {iterations}" * METHODS[method].iterative)
        run.said = cli("run image.npy --psf psf.npy -o out.npy --overwrite", flags).out
        return np.load("out.npy")

    return run


every_method = pytest.mark.parametrize("method", METHODS)


@every_method
def test_zeros_and_a_block(through, method):
    image = np.zeros((32, 32))
    assert not through(image, np.ones((5, 5)), method=method).any()
    image[14:18, 14:18] = 1
    assert np.isfinite(through(image, np.ones((5, 5)), method=method, iterations=50)).all()


@every_method
def test_a_constant_stays_constant_to_the_corners(through, method):
    result = through(np.full((20, 21), 7.0), gaussian(1.5), method=method)
    np.testing.assert_allclose(result, 7, rtol=0.01)


@every_method
def test_bad_pixels_are_ignored_and_counted(through, method):
    image, mask = scene(), np.zeros((33, 33), bool)
    clean = through(image, gaussian(1.5), method=method, iterations=3)
    image[3, 3], image[3, 29], image[29, 3], mask[29, 3] = np.nan, np.inf, 1e9, True
    np.save("mask.npy", mask)
    result = through(image, gaussian(1.5), "--mask mask.npy", method=method, iterations=3)
    np.testing.assert_allclose(result, clean, atol=0.05 * clean.max())
    assert "Ignored 3 of" in through.said


def test_very_few_counts(through):
    image = np.random.default_rng(0).poisson(0.05, (32, 32)).astype("u2")
    assert np.isfinite(through(image, gaussian(1.5), iterations=500)).all()


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_result_scales_with_the_image(through, factor):
    plain = through(scene(), gaussian(1.5))
    scaled = through(scene() * np.float32(factor), gaussian(1.5))
    np.testing.assert_allclose(scaled / factor, plain, rtol=1e-3)


@pytest.mark.parametrize(("offset", "dtype"), [(0, "f4"), (100, "u2")])
def test_noise_below_zero_does_not_bias_a_star(through, offset, dtype):
    noise = np.random.default_rng(0).normal(0, 5, (33, 33))
    image = np.rint(star(2e4) + noise + offset).astype(dtype)
    result = through(image, gaussian(1.5), f"--offset {offset} --read-noise 5", iterations=40)
    assert result[12:21, 12:21].sum() == pytest.approx(2e4, rel=0.02)
    clipping_bias = np.maximum(noise, 0).sum()
    assert abs(result.sum() - 2e4) < 0.6 * clipping_bias


def test_a_one_pixel_psf_gives_the_input(through):
    image = (scene() * (40000 / scene().max())).astype("u2")
    np.testing.assert_allclose(through(image, np.ones((1, 1))), image, rtol=1e-4)


@pytest.mark.parametrize("flags", ["--background 100", "--background auto --saturation 4000"])
def test_the_sky_is_taken_out_and_a_star_keeps_its_flux(through, flags):
    image = np.random.default_rng(0).poisson(star(1e5, edge=65) + 100)
    image = np.minimum(image, 4000) if "saturation" in flags else image
    result = through(image, gaussian(1.5), flags, iterations=50)
    assert result[28:37, 28:37].sum() == pytest.approx(1e5, rel=0.1)
    assert np.median(result) < 5


def test_channels_keep_their_ratio_and_an_empty_one_stays_empty(through):
    stack = np.random.default_rng(0).poisson(40, (5, 16, 16))
    result = through(np.stack([stack, 5 * stack, 0 * stack]), gaussian(0.7, 3))
    np.testing.assert_allclose(result[1], 5 * result[0], rtol=1e-3)
    assert not result[2].any()


def test_colours_stay_apart_and_alpha_untouched(cli, tmp_path):
    picture = np.zeros((33, 33, 4), "u1")
    picture[..., 0], picture[..., 3] = star(2000) + 5, np.arange(33) * 7
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(picture))
    cli("run a.png --sigma 1.5 --iterations 10 -o out.tif")
    result = nd.read("out.tif")
    assert result.axes == "YXS"
    assert result.data[..., 0].max() > 255
    assert not result.data[..., 1:3].any()
    assert np.array_equal(result.data[..., 3], picture[..., 3])


def test_a_bead_in_the_first_plane_does_not_wrap_round(through):
    bead = np.zeros((16, 15, 15))
    bead[0, 7, 7] = 1e4
    result = through(ndimage.convolve(bead, gaussian(1, 3), mode="constant"), gaussian(1, 3))
    assert result[-1].max() < 1e-5 * result.max()


@pytest.mark.parametrize(
    ("shape", "ndim"),
    [((45, 45), 2), ((11, 37, 41), 3), ((1, 64, 64), 2), ((1, 64, 64), 3), ((200,), 1)],
)
@pytest.mark.parametrize("ending", [".fits", ".tif"])
def test_the_shape_comes_back(cli, shape, ndim, ending):
    np.save("image.npy", np.random.default_rng(0).poisson(9, shape))
    np.save("psf.npy", gaussian(0.8, ndim))
    cli("run image.npy --psf psf.npy --iterations 2 -o", f"out{ending}")
    assert nd.read(f"out{ending}").data.shape == shape


@pytest.mark.parametrize("edge", [20, 21])
@pytest.mark.parametrize("kind", ["odd", "even", "off centre", "corner", "large", "padded"])
def test_a_point_stays_where_it_is(through, edge, kind):
    kernel = gaussian(1.2, half=8)
    point = np.zeros((edge, edge))
    point[9, 11] = 1e4
    psf = {
        "odd": kernel,
        "even": kernel[:-1, :-1],
        "off centre": np.roll(kernel, 3, axis=1),
        "corner": np.fft.ifftshift(kernel),
        "large": gaussian(1.2, half=20),
        "padded": np.pad(kernel, 100),
    }[kind]
    result = through(signal.convolve(point, kernel, "same", "direct"), psf)
    assert ndimage.center_of_mass(result) == pytest.approx((9, 11), abs=0.02)
    if kind in ("off centre", "corner"):
        assert "PSF" in through.said


def test_a_psf_on_finer_voxels_is_resampled(cli):
    widths = (0.9, 0.3, 0.3)
    fine = nd.psf.gaussian(fwhm=widths, spacing=(0.1, 0.05, 0.05))
    coarse = nd.psf.gaussian(fwhm=widths, spacing=(0.3, 0.1, 0.1), shape=(15, 21, 21))
    nd.write("psf.tif", fine, spacing=(0.1, 0.05, 0.05))
    nd.write("image.tif", 1e4 * coarse, spacing=(0.3, 0.1, 0.1))
    assert (
        "resampled" in cli("run image.tif --psf psf.tif --method rl --iterations 10 -o out.tif").out
    )
    result = nd.read("out.tif").data
    expected = nd.deconvolve(1e4 * coarse, coarse, method="rl", iterations=10).image
    assert result.sum() == pytest.approx(1e4, rel=0.01)
    assert result.max() == pytest.approx(expected.max(), rel=0.1)


def test_a_bead_on_a_pedestal(through):
    bead = star(1e5, edge=21) + np.random.default_rng(0).normal(100, 3, (21, 21))
    bead[0, 0] = -4
    expected = through(scene(), gaussian(1.5))
    np.testing.assert_allclose(through(scene(), bead), expected, atol=0.03 * expected.max())
    assert "pedestal" in through.said


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_unusable_psf_is_refused(cli, night, value):
    np.save("bad.npy", np.full((5, 5), value))
    assert "bad.npy: The PSF" in cli("run night --psf bad.npy -o out", status=2).err


def test_a_then_b_then_a(cli, night):
    for name, image in (("1", scene()), ("2", night.frames[0]), ("3", scene())):
        np.save(f"{name}.npy", image)
    cli("run ?.npy --psf psf.fits --iterations 5 --format fits -o out")
    assert np.array_equal(*(fits.getdata(f"out/{name}_deconvolved.fits") for name in "13"))


@pytest.mark.parametrize("dtype", [">f4", ">i2"])
def test_big_endian_is_as_native(through, dtype):
    native = through(scene(), gaussian(1.5))
    np.testing.assert_allclose(through(scene().astype(dtype), gaussian(1.5)), native, rtol=1e-5)
