import tracemalloc

import numpy as np
import pytest
from dense import blur_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import convolve

from napari_deconvolve.model import slab_blur, slabs
from napari_deconvolve.model.blur import PlainBlur
from napari_deconvolve.model.geometry import Geometry
from napari_deconvolve.model.slab_blur import SlabBlur
from napari_deconvolve.model.slabs import Threads


def operator(engine, shape, psf, periodic, dtype="float64", threads=1):
    kernel = psf / psf.sum()
    geometry = Geometry.fit(shape, kernel, tuple(n // 2 for n in psf.shape), periodic)
    return engine(geometry, kernel, np.dtype(dtype), Threads(threads))


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 5)), min_size=1, max_size=3),
    st.sampled_from(["free", "periodic"]),
)
def test_blur_and_adjoint_equal_the_dense_matrix(sizes, boundary):
    shape, psf_shape = zip(*sizes, strict=True)
    rng = np.random.default_rng(0)
    psf = rng.random(psf_shape) + 0.1
    matrix, object_shape, _ = blur_matrix(shape, psf, boundary)
    x, y = rng.random(object_shape), rng.random(shape)
    for engine in (PlainBlur, SlabBlur)[: len(shape)]:
        blur = operator(engine, shape, psf, boundary == "periodic")
        np.testing.assert_allclose(blur.forward(x).ravel(), matrix @ x.ravel(), atol=1e-12)
        np.testing.assert_allclose(blur.adjoint(y).ravel(), y.ravel() @ matrix, atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(61, 50), (11, 37, 41)])
@pytest.mark.parametrize("band_limited", [False, True])
def test_fast_path_equals_the_plain_one(shape, periodic, band_limited, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_SIZE", 600)
    monkeypatch.setattr(slab_blur, "SLAB_SIZE", 600)
    rng = np.random.default_rng(1)
    psf = rng.random((3, 5, 7)[-len(shape) :])
    if band_limited:
        psf = psf[..., :1] * np.exp(-(np.arange(-18, 19) ** 2) / 18)
    plain = operator(PlainBlur, shape, psf, periodic)
    fast = operator(SlabBlur, shape, psf, periodic, "float32", threads=3)
    x = rng.random(plain.geometry.object_shape, np.float32)
    y = rng.random(shape, np.float32)
    assert fast.forward(x).dtype == np.float32
    np.testing.assert_allclose(fast.forward(x), plain.forward(x), atol=2e-6)
    np.testing.assert_allclose(fast.adjoint(y), plain.adjoint(y), atol=2e-6)
    assert np.sum(fast.forward(x) * y) == pytest.approx(np.sum(x * fast.adjoint(y)), rel=1e-5)
    back = np.empty_like(x)
    fast.round_trip(x.__getitem__, lambda rows, m: (m * y[rows], None), back.__setitem__)
    np.testing.assert_allclose(back, plain.adjoint(plain.forward(x) * y), atol=2e-6)
    fast.threads.close()


def test_a_trimmed_margin_lets_no_light_wrap_round():
    psf = np.exp(-(np.arange(-20, 21) ** 2) / 18)
    blur = operator(PlainBlur, (32,), psf, periodic=False)
    [(before, after)] = blur.geometry.margins
    assert before < 20
    x = np.random.default_rng(2).random(32 + before + after)
    expected = convolve(x, psf / psf.sum(), "same")[before:-after]
    np.testing.assert_allclose(blur.forward(x), expected, atol=1e-13)


def test_an_error_in_a_thread_reaches_the_caller():
    threads = Threads(2)
    with pytest.raises(ZeroDivisionError):
        threads.map(lambda rows: 1 / (rows.start - 5), slabs.cut(10, 1))
    threads.close()


def test_a_rested_operator_holds_no_spectrum_and_works_again():
    rng = np.random.default_rng(3)
    blur = operator(SlabBlur, (200, 300), rng.random((5, 5)), periodic=True)
    x = rng.random((200, 300))
    tracemalloc.start()
    before = blur.forward(x)
    working = tracemalloc.get_traced_memory()[0]
    blur.rest()
    resting = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert working - resting > 0.9 * x.nbytes
    np.testing.assert_array_equal(blur.forward(x), before)
    blur.rest()
