"""No file is mistaken for another, replaced under a reader, or lost in a power cut."""

import os
import pickle
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from napari_deconvolve import InputError, Settings, load_recipe, read, save_recipe, write
from napari_deconvolve.io import atomic
from napari_deconvolve.io.lazy_sources import files_behind
from napari_deconvolve.io.zarr import ZarrWriter

RAMP = np.arange(120, dtype="f4").reshape(5, 4, 6)
NAMES = ["a.fits", "a.fits.gz", "a.tif", "a.npy", "a.zarr"]


@pytest.mark.parametrize("name", NAMES)
def test_a_worker_in_another_folder_reads_the_users_file(tmp_path, monkeypatch, name):
    for folder, data in (("user", RAMP), ("worker", -RAMP)):
        (tmp_path / folder).mkdir()
        write(tmp_path / folder / name, data)
    monkeypatch.chdir(tmp_path / "user")
    sent = pickle.dumps(read(name, lazy=True).data)
    monkeypatch.chdir(tmp_path / "worker")
    assert_array_equal(pickle.loads(sent).compute(), RAMP)


def test_a_namesake_is_refused_and_a_copy_is_not(tmp_path):
    path = write(tmp_path / "a.fits", RAMP)
    lazy = read(path, lazy=True).data
    shutil.copyfile(path, tmp_path / "copy.fits")
    write(path, -RAMP, overwrite=True)
    with pytest.raises(InputError, match=r"a\.fits is no longer the file that was opened"):
        lazy.compute()
    path.unlink()
    with pytest.raises(InputError, match=r"a\.fits is gone"):
        lazy.compute()
    (tmp_path / "copy.fits").rename(path)
    assert_array_equal(lazy.compute(), RAMP)


@pytest.mark.parametrize("name", NAMES)
def test_a_lazy_array_is_not_saved_over_its_own_file(tmp_path, name):
    path = write(tmp_path / name, RAMP)
    lazy = read(path, lazy=True).data
    for derived in (lazy, lazy[:2], lazy.astype("f8").T, da.stack([lazy + 1, da.ones(RAMP.shape)])):
        with pytest.raises(InputError, match="is the input"):
            write(path, derived, overwrite=True)
    write(path, np.asarray(lazy) + 1, overwrite=True)
    assert_array_equal(read(path).data, RAMP + 1)


def test_the_files_behind_arrays_of_other_readers(tmp_path):
    stored = zarr.create_array(path := tmp_path / "a.zarr", data=RAMP)
    delayed = da.from_delayed(dask.delayed(lambda: stored[...])(), RAMP.shape, RAMP.dtype)
    inlined = da.from_zarr(path, inline_array=True)
    for array in (stored, da.from_zarr(path)[1:].rechunk(2) * 2, inlined.T, delayed):
        assert files_behind(array) == {path}
    assert files_behind(RAMP) == files_behind(da.from_array(RAMP)) == set()


def test_a_plane_of_a_lazy_stack_is_not_replaced(tmp_path):
    for number, plane in enumerate(RAMP):
        write(tmp_path / f"z{number}.tif", plane)
    stack = read(tmp_path, lazy=True)
    with pytest.raises(InputError, match="is the input"):
        write(tmp_path / "z3.tif", stack, overwrite=True)
    assert_array_equal(read(write(tmp_path / "whole.tif", stack)).data, RAMP)


@pytest.fixture
def synced(monkeypatch):
    """The inodes that were flushed to the disk, in order."""
    inodes, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: inodes.append(os.fstat(fd).st_ino) or fsync(fd))
    return inodes


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot flush a folder")
@pytest.mark.parametrize("name", NAMES)
def test_all_of_a_saved_image_is_on_the_disk_and_then_its_name(tmp_path, synced, name):
    path = tmp_path / name
    for _ in ("new", "replaced"):
        synced.clear()
        write(path, RAMP, overwrite=True)
        assert {one.stat().st_ino for one in (path, *path.rglob("*"))} <= set(synced)
        assert synced[-1] == tmp_path.stat().st_ino
        assert list(tmp_path.iterdir()) == [path]


def test_a_tile_is_on_the_disk_once_it_is_written(tmp_path, synced):
    writer = ZarrWriter(tmp_path, RAMP.shape, "TYX", "f4", (1, 2, 3))
    writer[2, slice(0, 4), slice(3, 6)] = RAMP[2, :, 3:]
    chunks = {one.stat().st_ino for one in (tmp_path / "0" / "c").rglob("*") if one.is_file()}
    assert len(chunks) == 2
    assert chunks <= set(synced)


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_whole_zarr_exists_at_every_moment_of_its_replacement(
    tmp_path, monkeypatch, can_exchange
):
    path, rename, states = write(tmp_path / "a.zarr", RAMP), Path.rename, []

    def watched(source, target):
        renamed = rename(source, target)
        visible = [one for one in tmp_path.iterdir() if not one.name.startswith(".")]
        states.append(max(abs(float(read(one).data.sum())) for one in visible))
        return renamed

    monkeypatch.setattr(Path, "rename", watched)
    if not can_exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda *names: False)
    write(path, -RAMP, overwrite=True)
    assert set(states) == {RAMP.sum()}
    assert_array_equal(read(path).data, -RAMP)


@pytest.mark.parametrize(
    ("shape", "chunks"), [((2**22, 2**22), (2**14, 2**14)), ((2,) * 9, (2,) * 9)]
)
def test_a_zarr_past_the_limits_is_refused_at_once(tmp_path, shape, chunks):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=chunks, dtype="u1")
    with pytest.raises(InputError, match=r"a\.zarr claims a shape.*past the limit"):
        read(tmp_path / "a.zarr")


def test_a_name_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("./~x.fits", "./~x.zarr"):
        write(name, RAMP)
        assert_array_equal(read(name).data, RAMP)
    assert load_recipe(save_recipe("./~x.json", Settings(gain=2))).gain == 2
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert_array_equal(read("~/~x.fits").data, RAMP)
