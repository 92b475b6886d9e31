"""The compiled engine against the plain operator and NumPy's arithmetic."""

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from napari_deconvolve.model.blur import PlainBlur
from napari_deconvolve.model.compiled.blur import CompiledBlur
from napari_deconvolve.model.geometry import Geometry
from napari_deconvolve.model.slab_blur import SlabBlur
from napari_deconvolve.model.slabs import Threads

SMOOTH = [n for n in range(2, 1300) if 30**10 % n == 0]


def operators(shape, psf, periodic, origin=None):
    kernel = psf / psf.sum()
    geometry = Geometry.fit(shape, kernel, origin or tuple(n // 2 for n in psf.shape), periodic)
    assume(CompiledBlur.suits(geometry))
    fast = [e(geometry, kernel, np.dtype("float32"), Threads(2)) for e in (CompiledBlur, SlabBlur)]
    return PlainBlur(geometry, kernel, np.dtype("float64"), Threads(1)), fast


def assert_same_operator(plain, fast):
    rng = np.random.default_rng(0)
    x, y = rng.random(plain.geometry.object_shape), rng.random(plain.geometry.field_shape)
    expected = plain.forward(x), plain.adjoint(y), plain.adjoint(plain.forward(x) * y)
    x, y = x.astype(np.float32), y.astype(np.float32)
    for blur in fast:
        back = np.empty_like(x)
        blur.round_trip(x.__getitem__, lambda rows, m: (m * y[rows], None), back.__setitem__)
        for got, wanted in zip((blur.forward(x), blur.adjoint(y), back), expected, strict=True):
            assert np.abs(got - wanted).max() < 2e-6
        blur.rest()


@settings(max_examples=60)
@given(st.data(), st.sampled_from([2, 3]), st.booleans())
def test_fast_operators_equal_the_plain_one(data, ndim, periodic):
    limits = [(1, 12), (16, 60), (16, 60)] if ndim == 3 else [(16, 700), (16, 300)]
    shape = tuple(
        data.draw(st.sampled_from([n for n in (SMOOTH if periodic else range(700)) if a <= n <= b]))
        for a, b in limits
    )
    psf_shape = [data.draw(st.integers(1, 24)) for _ in shape]
    origin = tuple(data.draw(st.integers(0, n - 1)) for n in psf_shape)
    psf = np.random.default_rng(1).random(psf_shape) + 0.01
    assert_same_operator(*operators(shape, psf, periodic, origin))
