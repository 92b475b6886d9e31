"""OME-Zarr in and out, and what an interrupted run leaves."""

import errno
import json
import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import napari_deconvolve as nd
from napari_deconvolve.data.arrays import as_array, is_dask
from napari_deconvolve.engine import Finished, Job, ZarrOutput, resolve
from napari_deconvolve.io.zarr import ZarrWriter

SETTINGS = nd.Settings(iterations=3, background="auto")


def interrupted(image, psf, path, settings=SETTINGS, **options):
    job = Job(resolve(image, psf, settings), output=path, **{"tile": 32} | options)
    events = iter(job)
    next(event for event in events if isinstance(event, Finished) and event.done == 2)
    events.close()


def test_the_result_is_ome_zarr_with_scales_and_a_pyramid(observe, psf, tmp_path):
    image, path = np.moveaxis(observe((2, 20, 1030)), 0, -1), tmp_path / "résultat 1.OME.ZARR"
    fields = {"iterations": 2, "axes": "YXC", "spacing": (0.2, 0.1), "tile": 600}
    result = nd.deconvolve(image, psf, output=path, **fields)
    assert_array_equal(result.image, nd.deconvolve(image, psf, **fields).image)
    assert [entry.name for entry in tmp_path.iterdir()] == [path.name]
    assert {entry.name for entry in path.iterdir()} == {
        "0",
        "1",
        "2",
        "zarr.json",
        "attachments.npz",
    }

    ome = json.loads((path / "zarr.json").read_text())["attributes"]["ome"]
    (described,) = ome["multiscales"]
    assert [axis["name"] for axis in described["axes"]] == ["c", "y", "x"]
    assert described["axes"][2] == {"name": "x", "type": "space", "unit": "micrometer"}
    assert described["datasets"][1]["coordinateTransformations"] == [
        {"type": "scale", "scale": [1, 0.4, 0.2]},
        {"type": "translation", "translation": [0, 0.1, 0.05]},
    ]
    group = zarr.open_group(path, mode="r")
    assert_array_equal(group["0"][:], np.moveaxis(result.image, -1, 0))
    assert_allclose(group["1"][:], group["0"][:].reshape(2, 10, 2, 515, 2).mean((2, 4)), rtol=1e-5)
    assert nd.read(path)[1:3] == ("CYX", (0.2, 0.1))
    assert nd.load_recipe(path) == result.settings


def test_version_04_is_read_lazily_and_its_geometry_is_kept(observe, psf, tmp_path):
    group = zarr.create_group(tmp_path / "in.zarr", zarr_format=2)
    image = observe((2, 3, 16, 16)).astype("u2")
    group.create_array("s0", data=image, chunks=(1, 1, 8, 8))
    axes = [{"name": "t", "type": "time", "unit": "second"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    transforms = [
        {"type": "scale", "scale": [5, 500, 125, 125]},
        {"type": "translation", "translation": [0, 0, 2000, 0]},
    ]
    datasets = [{"path": "s0", "coordinateTransformations": transforms}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]

    source = nd.read(tmp_path / "in.zarr")
    assert source[1:3] == ("TZYX", (0.5, 0.125, 0.125))
    assert source.data.chunksize == (1, 1, 8, 8)
    assert_array_equal(source.data, image)
    output = ZarrOutput(tmp_path / "out.zarr")
    Job(resolve(source, psf, nd.Settings(iterations=1)), output=output).finish()
    result = nd.read(output.path)
    assert result[1:3] == source[1:3]
    assert (result.metadata["translation"], result.metadata["time_step"]) == ({"Y": 2.0}, 5)
    with pytest.raises(nd.InputError, match="is the input"):
        Job(resolve(source, psf, SETTINGS), output=ZarrOutput(tmp_path / "in.zarr", True))


def test_an_array_is_saved_and_never_over_another_thing(observe, tmp_path):
    image, path = observe((3, 140, 20)), tmp_path / "a.zarr"
    nd.write(path, image, axes="ZYX", spacing=(1, 0.5, 0.5))
    assert_array_equal(nd.read(path).data, image)
    with pytest.raises(nd.InputError, match="overwrite it"):
        nd.write(path, image[0])
    nd.write(path, image[0], overwrite=True)
    assert nd.read(path).data.shape == (140, 20)
    assert list(tmp_path.iterdir()) == [path]
    (tmp_path / "notes.zarr").mkdir()
    with pytest.raises(nd.InputError, match="not a Zarr folder"):
        nd.write(tmp_path / "notes.zarr", image, overwrite=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"filters": [{"id": "pickle", "protocol": 2}]}, "pickle"),
        ({"compressor": {"id": "pickle", "protocol": 2}}, "pickle|plain real numbers"),
        ({"shape": [10**12, 10**12]}, "claims a shape"),
        ({"dtype": "<c8", "fill_value": None}, "plain real numbers"),
        ({"chunks": None}, "a.zarr is truncated, damaged"),
    ],
)
def test_bad_zarr_is_refused_before_any_read(tmp_path, changes, message):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, shape=(4, 4), dtype="f4", zarr_format=2)
    described = path / ".zarray"
    described.write_text(json.dumps(json.loads(described.read_text()) | changes))
    with pytest.raises(nd.InputError, match=message):
        nd.read(path)


def test_a_wrapped_zarr_array_is_sliced_without_dask_and_a_derived_one_is_not(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.ones((8, 8)), chunks=(4, 4))
    for wrapped in (nd.read(tmp_path / "a.zarr").data, da.from_zarr(tmp_path / "a.zarr")):
        assert not is_dask(as_array(wrapped, "image"))
        edited = wrapped.copy()
        edited[0, 0] = 5
        assert all(is_dask(as_array(other, "image")) for other in (wrapped + 1, wrapped.T, edited))


def test_a_truncated_chunk_or_a_lost_folder_is_named(observe, psf, tmp_path):
    path, cancel = tmp_path / "a.zarr", threading.Event()
    zarr.create_array(path, data=observe((2, 16, 16)), chunks=(1, 16, 16))
    chunk, image = path / "c/1/0/0", nd.read(path).data
    chunk.write_bytes(chunk.read_bytes()[:40])
    with pytest.raises(nd.InputError, match=r"a\.zarr is truncated"):
        Job(resolve(image, psf, SETTINGS), cancel=cancel).finish()
    assert not cancel.is_set()
    path.rename(tmp_path / "b.zarr")
    with pytest.raises(nd.InputError, match=r"a\.zarr is gone"):
        nd.deconvolve(image, psf)


KILLED = """
import os, sys, numpy as np, napari_deconvolve as nd
from napari_deconvolve.engine import Finished, Job, resolve
image, psf = np.load("image.npy"), np.load("psf.npy")
nd.deconvolve(image, psf, iterations=1)
assert not {"dask", "zarr"} & set(sys.modules), "a plain run must not import them"
settings = nd.Settings(iterations=3, background="auto")
for event in Job(resolve(image, psf, settings), tile=32, output="a.zarr"):
    if isinstance(event, Finished) and event.done == 4:
        os._exit(9)
"""


def test_a_killed_run_looks_unfinished_and_resumes(observe, psf, tmp_path):
    image, path = observe((96, 96)), tmp_path / "a.zarr"
    np.save(tmp_path / "image.npy", image)
    np.save(tmp_path / "psf.npy", psf)
    assert subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path).returncode == 9
    partial = tmp_path / "a.zarr.partial"
    assert not path.exists() and not zarr.open_group(partial, mode="r").attrs
    with pytest.raises(nd.InputError, match="unfinished"):
        nd.read(partial)
    with (partial / "progress.jsonl").open("a") as journal:
        journal.write('{"iterations": 3, "stop_re')

    job = Job(resolve(image, psf, SETTINGS), tile=32, output=path)
    assert [event.done for event in job if isinstance(event, Finished)] == [5, 6, 7, 8, 9]
    resumed, straight = job.result(), nd.deconvolve(image, psf, settings=SETTINGS, tile=32)
    assert_array_equal(resumed.image, straight.image)
    assert_allclose(resumed.history["objective"], straight.history["objective"])
    assert resumed.settings == straight.settings


def test_frames_resume_with_their_own_choices(observe, psf, tmp_path):
    stack, path = observe((4, 32, 32)), tmp_path / "a.zarr"
    interrupted(stack, psf, path, tile=None)
    resumed = nd.deconvolve(stack, psf, settings=SETTINGS, output=path)
    straight = nd.deconvolve(stack, psf, settings=SETTINGS)
    assert "2 of 4 frames were kept from an interrupted run." in resumed.notes
    assert_array_equal(resumed.image, straight.image)
    assert resumed.settings == straight.settings


def test_a_run_resumes_with_its_first_tiles_under_another_budget(observe, psf, tmp_path):
    image, path = observe((128, 128)), tmp_path / "a.zarr"
    interrupted(image, psf, path, tile=None, memory="1MB")
    resumed = nd.deconvolve(image, psf, settings=SETTINGS, output=path)
    straight = nd.deconvolve(image, psf, settings=SETTINGS, memory="1MB")
    assert_array_equal(resumed.image, straight.image)


def test_other_settings_or_inputs_are_not_mixed_in(observe, psf, tmp_path):
    image, path = observe((64, 96)), tmp_path / "a.zarr"
    mask = np.zeros(image.shape, bool)
    same = {"image": image, "psf": psf, "settings": SETTINGS, "tile": 32, "mask": mask}
    interrupted(image, psf, path, SETTINGS.replace(mask=mask))
    edited = image.copy()
    edited[-1, -1] += 1
    for change, named in [
        ({"iterations": 4}, "iterations"),
        ({"tile": 48}, "tile"),
        ({"psf": psf**2}, "PSF"),
        ({"image": edited}, "the input's pixels"),
        ({"mask": image > 500}, "the input's pixels"),
    ]:
        with pytest.raises(nd.InputError, match=f"differs in {named}"):
            nd.deconvolve(**same | change, output=path)
    other = same | {"image": 2 * image}
    anew = nd.deconvolve(**other, output=path, overwrite=True)
    assert_array_equal(anew.image, nd.deconvolve(**other).image)


def test_a_full_disk_spares_the_old_result_and_the_work_done(observe, psf, tmp_path, monkeypatch):
    image, path = observe((64, 64)), tmp_path / "a.zarr"
    nd.write(path, image)
    write, written = ZarrWriter.__setitem__, []

    def fill_up(*arguments):
        if len(written) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(write(*arguments))

    options = {"settings": SETTINGS, "tile": 32}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Repeat the run to resume"):
        patch.setattr(ZarrWriter, "__setitem__", fill_up)
        nd.deconvolve(image, psf, **options, output=path, overwrite=True)
    assert_array_equal(nd.read(path).data, image)
    resumed = nd.deconvolve(image, psf, **options, output=path, overwrite=True)
    assert "2 of 4 tiles were kept from an interrupted run." in resumed.notes
    assert_array_equal(resumed.image, nd.deconvolve(image, psf, **options).image)


def test_a_second_run_with_the_same_output_is_refused(observe, psf, tmp_path):
    image, path = observe((70, 70)), tmp_path / "a.zarr"
    first, late = (Job(resolve(image, psf, SETTINGS), tile=32, output=path) for _ in range(2))
    events = iter(first)
    next(event for event in events if isinstance(event, Finished))
    with pytest.raises(nd.InputError, match="Another run is writing"):
        nd.deconvolve(2 * image, psf, iterations=1, output=path, overwrite=True)
    list(events)
    with pytest.raises(nd.InputError, match="exists"):
        late.finish()
    whole = nd.deconvolve(image, psf, settings=SETTINGS, tile=32)
    assert_array_equal(nd.read(path).data, whole.image)


@pytest.mark.parametrize("left", [None, b"", b"\x28\xb5\x2f\xfd torn"])
def test_a_tile_that_never_reached_the_disk_is_done_again(observe, psf, tmp_path, left):
    image, path = observe((70, 70)), tmp_path / "a.zarr"
    interrupted(image, psf, path)
    chunk = min(p for p in (tmp_path / "a.zarr.partial/0/c").rglob("*") if p.is_file())
    chunk.unlink() if left is None else chunk.write_bytes(left)
    resumed = nd.deconvolve(image, psf, settings=SETTINGS, tile=32, output=path)
    assert "1 of 9 tiles were kept from an interrupted run." in resumed.notes
    assert_array_equal(resumed.image, nd.deconvolve(image, psf, settings=SETTINGS, tile=32).image)


@pytest.mark.parametrize("derive", [lambda data: data[:20], lambda data: data.astype("f8")])
def test_a_zarr_that_the_input_derives_from_is_not_replaced(observe, psf, tmp_path, derive):
    path = nd.write(tmp_path / "a.zarr", image := observe((32, 32)))
    with pytest.raises(nd.InputError, match="is the input"):
        nd.deconvolve(derive(nd.read(path).data), psf, iterations=1, output=path, overwrite=True)
    assert_array_equal(nd.read(path).data, image)


def test_automatic_resumes_to_the_same_pixels_and_sources(observe, psf, tmp_path):
    image, path, model = observe((64, 128)), tmp_path / "a.zarr", nd.psf.model("stars")
    interrupted(image, model, path, nd.Settings())
    resumed, whole = (nd.deconvolve(image, model, tile=32, output=out) for out in (path, None))
    assert "resumed" in [note.code for note in resumed.notes]
    assert_array_equal(resumed.image, whole.image)
    assert_array_equal(resumed.sources["flux"], whole.sources["flux"])


def test_a_psf_that_differs_only_at_the_edge_is_another_psf(observe, psf, tmp_path):
    def varying(width):
        edge = nd.psf.moffat(fwhm=width, shape=13)
        return nd.psf.grid([psf, psf, edge], [(0, 0), (0, 60), (0, 63)])

    interrupted(image := observe((64, 64)), varying(3), path := tmp_path / "a.zarr")
    with pytest.raises(nd.InputError, match="differs in PSF"):
        nd.deconvolve(image, varying(4), settings=SETTINGS, tile=32, output=path)
