"""A preview matches the full run, and reads little of a large image."""

import dask.array as da
import numpy as np
import pytest

import napari_deconvolve as nd
from napari_deconvolve.engine import Preview, preview

REGIONS = [np.s_[40:80, 50:90], np.s_[:30, 110:]]


def previewed(previews, settings, region, frame=()):
    cut = previews.cut(settings, region, frame)
    cut.run.finish()
    return cut, cut.result()


def assert_matches(part, whole):
    assert np.linalg.norm(part - whole) < 0.01 * np.linalg.norm(whole)
    assert np.abs(part - whole).max() < 0.01 * whole.max()


@pytest.mark.parametrize(
    "fields",
    [
        {"iterations": 30},
        {"iterations": 20, "background": "auto", "gain": "auto"},
        {"iterations": 20, "offset": 25},
        {"iterations": 20, "boundary": "periodic"},
        {"iterations": 20, "method": "rl", "penalty": "hypersurface", "beta": 0.01},
        {"iterations": 20, "method": "isra", "penalty": "tikhonov-gradient", "beta": 1e-4},
    ],
    ids=str,
)
def test_the_preview_matches_the_full_run(observe, psf, fields):
    image, settings = observe((130, 140)), nd.Settings(**fields)
    whole, previews = nd.deconvolve(image, psf, settings=settings), Preview(image, psf)
    for region in REGIONS:
        cut, result = previewed(previews, settings, region)
        assert cut.image.size < image.size
        assert_matches(result.image, whole.image[cut.index])
        assert result.settings.offset == settings.offset and result.settings.initial is None


def test_the_wiener_preview_has_the_whole_frames_filter(observe, psf):
    image, settings = observe((130, 140)), nd.Settings(method="wiener")
    cut, result = previewed(Preview(image, psf), settings, REGIONS[0])
    assert_matches(result.image, nd.deconvolve(image, psf, settings=settings).image[cut.index])


def test_an_automatic_stop_is_the_regions_own_and_can_be_carried_over(observe, psf):
    image = observe((2, 130, 140))
    cut, result = previewed(Preview(image, psf), nd.Settings(axes="CYX"), REGIONS[0], (1,))
    assert "on this region alone" in cut.notes[0]
    assert_matches(
        result.image, nd.deconvolve(image, psf, settings=result.settings).image[cut.index]
    )


def test_a_sampled_frame_still_finds_its_one_dead_pixel(observe, psf, monkeypatch):
    monkeypatch.setattr(preview, "_SURVEYED", 1000)
    monkeypatch.setattr(preview, "_STRIDED_PIXELS", 4000)
    image, settings = observe((130, 140)), nd.Settings(iterations=20, background=20)
    image[124, 8] = -500
    cut, result = previewed(Preview(image, psf), settings, REGIONS[0])
    assert_matches(result.image, nd.deconvolve(image, psf, settings=settings).image[cut.index])


def test_a_huge_lazy_image_is_read_in_a_few_places_and_once(observe, psf):
    block, read = observe((1024, 1024)), []

    def chunk(block_id=None):
        read.append(block_id)
        return block

    image = da.map_blocks(chunk, chunks=((1024,) * 200,) * 2, meta=block[:0, :0])
    previews, region = Preview(image, psf), np.s_[5200:5456, 7300:7556]
    cut = previews.cut(nd.Settings(iterations=5), region)
    assert next(iter(cut.run)).image().shape == cut.image.shape
    first = len(read)
    assert 0 < first <= 24
    previews.cut(nd.Settings(iterations=5, background=10), region)
    assert len(read) == first


def test_a_region_outside_the_image_is_refused(psf):
    with pytest.raises(nd.InputError, match="outside the image"):
        Preview(np.ones((20, 20)), psf).cut(nd.Settings(), np.s_[30:40, 0:5])
