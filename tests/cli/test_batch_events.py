"""A batch as the window runs it: by events, and with a cancel."""

import threading

import numpy as np
import pytest

import napari_deconvolve as nd
from napari_deconvolve.batch import Batch, BatchOptions, FileDone, FileFailed, FileStarted, Working


def test_a_cancelled_batch_leaves_whole_results_and_resumes(night, tmp_path):
    options = BatchOptions(psf=night.psf, settings=nd.Settings(iterations=6))
    cancel, out = threading.Event(), tmp_path / "out"
    batch, started = Batch([tmp_path / "night"], out, options, cancel=cancel), []
    for event in batch:
        started += [event.number] if isinstance(event, FileStarted) else []
        if started[-1] == 2 and isinstance(event, Working) and event.done == 50:
            cancel.set()
    assert batch.summary() == "4 images: 1 done, 3 not run."
    assert [path.name for path in out.iterdir()] == ["frame0_deconvolved.fits"]

    (tmp_path / "night/frame2.fits").write_text("not FITS")
    batch = Batch([tmp_path / "night"], out, options)
    events = [event for event in batch if not isinstance(event, Working)]
    assert [event.number for event in events[::2]] == [2, 3, 4]
    assert [type(event) for event in events[1::2]] == [FileDone, FileFailed, FileDone]
    assert "frame2.fits" in events[3].reason
    assert batch.summary() == "4 images: 2 done, 1 done earlier, 1 failed."
    expected = nd.deconvolve(night.frames[1], night.psf, iterations=6).image
    np.testing.assert_array_equal(nd.read(events[1].target).data, expected)


def test_each_kind_of_psf_is_told_from_another(night, tmp_path):
    settings, source = nd.Settings(iterations=1), [tmp_path / "night/frame0.fits"]
    wider = nd.psf.gaussian(sigma=1.3, shape=9)
    used = [
        nd.deconvolve(night.frames[0], psf, settings=settings).psf for psf in (night.psf, wider)
    ]
    models = [nd.psf.model("gaussian", fwhm=3, refine=refine) for refine in (False, True)]
    for number, (first, second) in enumerate([(night.psf, wider), used, models]):
        out = tmp_path / str(number)
        list(Batch(source, out, BatchOptions(psf=first, settings=settings)))
        assert Batch(source, out, BatchOptions(psf=first, settings=settings)).earlier == source
        with pytest.raises(nd.InputError, match="another PSF") as refusal:
            Batch(source, out, BatchOptions(psf=second, settings=settings))
        assert refusal.value.code == "results-in-the-way"
