import numpy as np
import pytest
from skimage import data

from napari_deconvolve import InputError
from napari_deconvolve.retrieval import retrieve_magnitude, retrieve_phase


def padded(image):
    padding = [(0, n) for n in image.shape]
    return np.pad(image, padding), np.pad(np.ones(image.shape, bool), padding)


def photograph(size):
    return data.camera().reshape(size, -1, size, 512 // size).mean(axis=(1, 3))


def test_a_plain_step_is_the_textbook_one():
    image, support = padded(np.random.default_rng(0).random((5, 7)))
    phase, expected = np.angle(np.fft.fftn(image)), support.astype(float)
    for _ in range(4):
        spectrum = np.abs(np.fft.fftn(expected)) * np.exp(1j * phase)
        expected = np.maximum(np.fft.ifftn(spectrum).real, 0) * support
    found = retrieve_magnitude(phase, support, iterations=4, acceleration=None)
    np.testing.assert_allclose(found.image, expected / expected.sum(), atol=1e-12)
    assert found.history["acceleration"].tolist() == [1] * 4


def test_accelerated_magnitude_retrieval_gains_tenfold():
    image, support = padded(photograph(128))
    phase = np.angle(np.fft.fftn(image))
    fast = retrieve_magnitude(phase, support, iterations=70, truth=image)
    plain = retrieve_magnitude(phase, support, iterations=700, acceleration=None)
    errors = [np.linalg.norm(x.image * image.sum() - image) for x in (fast, plain)]
    assert errors[0] < errors[1]
    assert fast.history["error"][-1] == pytest.approx(errors[0] / np.linalg.norm(image))


@pytest.mark.parametrize("shape", [(9,), (9, 8), (5, 6, 7)])
def test_the_phase_determines_the_image(shape):
    image, support = padded(np.random.default_rng(1).random(shape))
    found = retrieve_magnitude(np.angle(np.fft.fftn(image)), support, iterations=300).image
    np.testing.assert_allclose(found * image.sum(), image, atol=0.02)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_the_magnitude_determines_an_image_of_lopsided_support(scale):
    image, _ = padded(scale * np.random.default_rng(1).normal(-0.5, 1, (12, 12)).clip(0))
    found = retrieve_phase(np.abs(np.fft.fftn(image)), image > 0, iterations=200).image
    np.testing.assert_allclose(found, image, atol=0.02 * scale)


def test_plain_phase_retrieval_descends_and_acceleration_descends_faster():
    image, support = padded(photograph(64))
    magnitude = np.abs(np.fft.fftn(image))
    plain = retrieve_phase(magnitude, support, acceleration=None).history["residual"]
    fast = retrieve_phase(magnitude, support, iterations=50).history["residual"]
    assert (np.diff(plain) < 1e-4).all()
    assert fast[-1] < plain[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"magnitude": np.full((4, 4), np.nan)}, "finite"),
        ({"magnitude": np.ones((4, 4), complex)}, "real numbers"),
        ({"magnitude": np.pad([[1.0]], ((2, 1), (2, 1)))}, "ifftshift"),
        ({"magnitude": np.broadcast_to(1.0, (10**5, 10**5))}, "limited"),
        ({"support": np.ones((3, 3))}, "support must have"),
        ({"support": np.zeros((4, 4))}, "a true pixel"),
        ({"truth": np.ones(3)}, "truth"),
        ({"iterations": 0}, "whole number"),
        ({"acceleration": "line-search"}, "give None"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        retrieve_phase(**{"magnitude": np.ones((4, 4)), "support": np.ones((4, 4))} | change)
