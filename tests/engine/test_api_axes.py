"""The public functions on arrays of every kind and with every order of axes."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve, correlate

import napari_deconvolve as nd
from napari_deconvolve.data.layout import guess_axes
from napari_deconvolve.engine import Job, resolve

RL = {"method": "rl", "iterations": 4}


def test_each_frame_is_textbook_richardson_lucy(observe, psf):
    stack = observe((2, 24, 20)).astype(float)
    result = nd.deconvolve(stack, psf, **RL, boundary="periodic", dtype="float64")
    for frame, restored in zip(stack, result.image, strict=True):
        x = np.full(frame.shape, frame.mean())
        for _ in range(4):
            x *= correlate(frame / convolve(x, psf, mode="wrap"), psf, mode="wrap")
        assert_allclose(restored, x, rtol=1e-8)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.tolist(),
        lambda a: a.astype(np.uint16),
        lambda a: read_only(a.astype(">f4")),
        lambda a: read_only(a.astype(">i2")),
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda a: da.from_array(a, chunks=7),
        lambda a: zarr.create_array({}, data=a, chunks=(1, 9, 9)),
    ],
)
def test_the_kind_of_array_makes_no_difference(observe, psf, convert):
    stack = observe((2, 20, 18))
    result = nd.deconvolve(convert(stack.copy()), psf.tolist(), **RL).image
    assert type(result) is np.ndarray
    assert_allclose(result, nd.deconvolve(stack, psf, **RL).image, rtol=1e-5)


def test_masked_pixels_are_ignored_in_every_frame(observe, psf):
    stack = observe((2, 20, 20))
    stack[:, 5, 5] = 1e9
    masked = nd.deconvolve(np.ma.masked_greater(stack, 1e8), psf, **RL).image
    assert_array_equal(masked, nd.deconvolve(stack, psf, mask=stack[0] > 1e8, **RL).image)
    assert masked.max() < 1e5


@pytest.mark.parametrize("shape", [(45, 45), (11, 37, 41), (1, 64, 64), (200,), (1, 1, 9, 1)])
def test_the_shape_comes_back(shape):
    image = np.random.default_rng(0).poisson(50, shape)
    for ndim in range(1, min(len(shape), 3) + 1):
        assert nd.deconvolve(image, np.ones((3,) * ndim), **RL).image.shape == shape


def test_a_psf_may_have_spare_axes_of_length_one(observe, psf):
    image = observe((20, 20))
    assert_array_equal(
        nd.deconvolve(image, psf[None, None], **RL).image, nd.deconvolve(image, psf, **RL).image
    )


@pytest.mark.parametrize("samples", [3, 4])
def test_colours_stay_apart_and_alpha_is_untouched(observe, psf, samples):
    image = np.moveaxis(observe((samples, 20, 22)), 0, -1)
    result = nd.deconvolve(image, psf, axes="YXS", **RL).image
    for colour in range(3):
        assert_array_equal(result[..., colour], nd.deconvolve(image[..., colour], psf, **RL).image)
    assert_array_equal(result[..., 3:], image[..., 3:])
    *_, last = nd.iterate(image, psf, axes="YXS", **RL)
    assert_array_equal(last.image, result)
    assert "axes='YXS'" in nd.deconvolve(image, psf, **RL).notes[0]


def test_an_empty_channel_stays_empty(observe):
    image = observe((2, 5, 16, 16))
    image[1] = 0
    result = nd.deconvolve(image, np.ones((3, 3, 3)), axes="CZYX")
    assert result.image[0].max() > 20
    assert not result.image[1].any()


def test_fluxes_of_one_to_five_stay_so(observe, psf):
    image = observe((24, 24))
    result = nd.deconvolve([image, 5 * image], psf, axes="CYX", **RL).image
    assert result[1].sum() / result[0].sum() == pytest.approx(5, rel=1e-4)


def test_each_channel_has_its_own_psf_wherever_the_axis_is(observe, psf):
    image, psfs = observe((3, 2, 16, 18)), [np.stack([psf] * 3), np.ones((3, 3, 5))]
    result = nd.deconvolve(image, psfs, axes="ZCYX", **RL).image
    for channel, own in enumerate(psfs):
        assert_array_equal(result[:, channel], nd.deconvolve(image[:, channel], own, **RL).image)


def test_array_settings_broadcast(observe, psf):
    image, levels = observe((3, 2, 16, 16)), np.array([5.0, 15.0]).reshape(2, 1, 1)
    result = nd.deconvolve(image, psf, background=levels, **RL).image
    alone = nd.deconvolve(image[2, 1], psf, background=15, **RL).image
    assert_allclose(result[2, 1], alone, rtol=1e-4)


def test_a_frame_without_valid_pixels_does_not_end_the_others(observe, psf):
    stack = observe((2, 16, 16))
    stack[1] = np.nan
    result = nd.deconvolve(stack, psf, axes="TYX", **RL)
    assert result.image[0].any() and not result.image[1].any()
    assert "T=1: No pixel is valid, so the result is zero." in result.notes
    with pytest.raises(nd.InputError, match="every pixel is masked"):
        nd.deconvolve(stack * np.nan, psf, **RL)


def test_time_points_share_their_choices_unless_told_otherwise(observe, psf):
    series = observe((3, 40, 40))
    series[2] = np.random.default_rng(1).poisson(series[2] / 30)
    shared = nd.deconvolve(series, psf, axes="TYX", background="auto")
    one = shared.settings.replace(axes=None)
    assert one.iterations == shared.iterations and not isinstance(one.background, str)
    for frame, restored in zip(series, shared.image, strict=True):
        assert_array_equal(restored, nd.deconvolve(frame, psf, settings=one).image)

    apart = nd.deconvolve(series, psf, axes="TYX", background="auto", share_frames=False)
    assert_array_equal(apart.image[2], nd.deconvolve(series[2], psf, background="auto").image)
    assert_array_equal(nd.deconvolve(series, psf, settings=apart.settings).image, apart.image)


def test_the_settings_of_channels_with_their_own_backgrounds_repeat_the_run(observe, psf):
    image = observe((2, 48, 48)) + np.reshape([0, 100], (2, 1, 1))
    result = nd.deconvolve(image, psf, axes="CYX", background="auto", **RL)
    assert np.diff(result.settings.background.ravel()) == pytest.approx(100, abs=3)
    again = nd.deconvolve(image, psf, settings=result.settings)
    assert_allclose(again.image, result.image, atol=1e-5 * result.image.max())


def test_steps_of_several_frames_advance_together(observe, psf):
    stack = observe((2, 16, 16))
    steps = list(nd.iterate(stack, psf, truth=stack, **RL))
    result = nd.deconvolve(stack, psf, truth=stack, **RL)
    assert [step.iteration for step in steps] == [1, 2, 3, 4]
    assert_array_equal(steps[1].image, nd.deconvolve(stack, psf, method="rl", iterations=2).image)
    for name in ("objective", "discrepancy"):
        assert_allclose([getattr(step, name) for step in steps], result.history[name])
    errors = [np.linalg.norm(step.image - stack) / np.linalg.norm(stack) for step in steps]
    assert_allclose(result.history["error"], errors, rtol=1e-4)


def test_steps_of_a_series_end_at_its_shared_choice(observe, psf):
    series = observe((2, 32, 32))
    *_, last = nd.iterate(series, psf, axes="TYX")
    assert_array_equal(last.image, nd.deconvolve(series, psf, axes="TYX").image)


def test_a_dask_array_is_read_only_as_needed(observe, psf):
    read = []

    def log(block, block_id=None):
        read.append(block_id[0])
        return block

    image = observe((3, 1, 1, 32, 32))
    lazy = da.from_array(image, chunks=(1, 1, 1, 32, 32)).map_blocks(log, meta=image[:0])
    job = Job(resolve(lazy, psf, nd.Settings(**RL)), part=np.s_[1:2, :, :, :, :])
    assert read == []
    result = job.finish().image
    assert read == [1]
    assert_array_equal(result[0], nd.deconvolve(image[1], psf, **RL).image)


FLAT, BOX = np.ones((8, 8)), np.ones((3, 3))


@pytest.mark.parametrize("function", [nd.deconvolve, nd.iterate])
@pytest.mark.parametrize(
    ("image", "psf", "fields", "message"),
    [
        (FLAT, BOX, {"iteration": 3}, "Did you mean 'iterations'"),
        (FLAT, BOX, {"settings": {"iterations": 3}}, "settings is a dict"),
        (FLAT, 0 * BOX, {}, "all zero"),
        (FLAT * np.nan, BOX, {}, "not finite"),
        (FLAT, np.ones((3, 3, 3)), {}, "only 2 spatial axes"),
        (FLAT * 1j, BOX, {}, "real numbers"),
        ("cells.tif", BOX, {}, r"read\(path\)"),
        ([[1, 2], [3]], BOX, {}, "unequal length"),
        (FLAT[:0], BOX, {}, "has pixels"),
        (FLAT, BOX, {"axes": "CYX"}, "axes CYX do not fit"),
        (FLAT, BOX, {"mask": BOX}, r"mask has shape \(3, 3\)"),
        (FLAT, BOX, {"spacing": (1, 1, 1)}, "spacing has 3 entries"),
        (FLAT, [BOX, BOX], {}, "no channel axis"),
        ([FLAT] * 3, [BOX, BOX], {"axes": "CYX"}, "2 PSFs for 3 channels"),
        (np.broadcast_to(1, (10**6, 10**6)), BOX, {}, "is free"),
    ],
)
def test_bad_input_is_refused_at_the_call(function, image, psf, fields, message):
    with pytest.raises(nd.InputError, match=message):
        function(image, psf, **fields)


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((64, 64), {}, "YX"),
        ((200,), {}, "X"),
        ((64, 64, 3), {"rgb": True}, "YXS"),
        ((64, 64, 3), {}, "YXC"),
        ((2, 64, 64), {}, "CYX"),
        ((3, 64, 64), {"psf_ndim": 3}, "ZYX"),
        ((17, 2, 88, 89), {}, "ZCYX"),
        ((50, 2, 20, 64, 64), {}, "TCZYX"),
        ((3, 1, 1, 32, 32), {}, "CQQYX"),
        ((9, 64, 64), {"labels": ("Time", "-2", "-1")}, "TYX"),
    ],
)
def test_axes_are_guessed(shape, options, axes):
    assert guess_axes(shape, **options) == axes


@settings(max_examples=25)
@given(st.data())
def test_the_order_of_the_axes_makes_no_difference(data):
    shape = data.draw(st.tuples(*[st.integers(1, 2)] * 2, *[st.integers(1, 9)] * 2))
    order = data.draw(st.permutations(range(4)))
    dtype = data.draw(st.sampled_from(["?", "u1", ">i4", "f2", "f8"]))
    tile = data.draw(st.sampled_from([None, 4]))
    image = np.random.default_rng(0).poisson(2, shape).astype(dtype)
    axes = "".join("TCYX"[axis] for axis in order)
    moved = nd.deconvolve(image.transpose(order), BOX, axes=axes, tile=tile, **RL).image
    plain = nd.deconvolve(image, BOX, **RL).image
    assert_allclose(moved, plain.transpose(order), atol=1e-3 * plain.max())
