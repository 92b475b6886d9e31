"""A preview matches the full run, and reads little of a large image."""

import dask.array as da
import numpy as np
import pytest

import napari_deconvolve as nd
from napari_deconvolve.engine import Job, JobCache, preview, resolve

REGIONS = [np.s_[40:80, 50:90], np.s_[:30, 110:]]


def region_job(image, psf, settings, part, cache=None):
    return Job(resolve(image, psf, settings), part=part, cache=cache)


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
    whole, cache = nd.deconvolve(image, psf, settings=settings), JobCache()
    for region in REGIONS:
        job = region_job(image, psf, settings, region, cache)
        result = job.finish()
        assert job.run.problem.data.size < image.size
        assert_matches(result.image, whole.image[region])
        assert result.settings.offset == settings.offset and result.settings.initial is None


def test_the_wiener_preview_has_the_whole_frames_filter(observe, psf):
    image, settings = observe((130, 140)), nd.Settings(method="wiener")
    result = region_job(image, psf, settings, REGIONS[0]).finish()
    assert_matches(result.image, nd.deconvolve(image, psf, settings=settings).image[REGIONS[0]])


def test_an_automatic_stop_is_the_regions_own_and_can_be_carried_over(observe, psf):
    image = observe((2, 130, 140))
    part = (slice(1, 2), *REGIONS[0])
    settings = nd.Settings(axes="CYX", method="rl", acceleration="nesterov")
    result = region_job(image, psf, settings, part).finish()
    assert "preview-own-choices" in [note.code for note in result.notes]
    assert_matches(result.image, nd.deconvolve(image, psf, settings=result.settings).image[part])


def test_a_sampled_frame_still_finds_its_one_dead_pixel(observe, psf, monkeypatch):
    monkeypatch.setattr(preview, "_SURVEYED", 1000)
    monkeypatch.setattr(preview, "_STRIDED_PIXELS", 4000)
    image, settings = observe((130, 140)), nd.Settings(iterations=20, background=20)
    image[124, 8] = -500
    result = region_job(image, psf, settings, REGIONS[0]).finish()
    assert_matches(result.image, nd.deconvolve(image, psf, settings=settings).image[REGIONS[0]])


def test_a_huge_lazy_image_is_read_in_a_few_places_and_once(observe, psf):
    block, read = observe((1024, 1024)), []

    def chunk(block_id=None):
        read.append(block_id)
        return block

    image = da.map_blocks(chunk, chunks=((1024,) * 200,) * 2, meta=block[:0, :0])
    cache, region = JobCache(), np.s_[5200:5456, 7300:7556]
    job = region_job(image, psf, nd.Settings(iterations=5), region, cache)
    assert next(iter(job)).image().shape == (256, 256)
    first = len(read)
    assert 0 < first <= 24
    region_job(image, psf, nd.Settings(iterations=5, background=10), region, cache).finish()
    assert len(read) == first


def test_a_region_outside_the_image_is_refused(psf):
    with pytest.raises(nd.InputError, match="outside the image"):
        region_job(np.ones((20, 20)), psf, nd.Settings(), np.s_[30:40, 0:5])
