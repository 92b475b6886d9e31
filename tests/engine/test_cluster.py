"""A real cluster of two worker processes, on loopback."""

import logging
import os

import dask.array as da
import psutil
import pytest
import zarr
from numpy.testing import assert_array_equal

import napari_deconvolve as nd
from napari_deconvolve.engine import Finished, Job, resolve

distributed = pytest.importorskip("distributed")
SETTINGS = nd.Settings(iterations=5, background="auto")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit="2GB",
            silence_logs=logging.CRITICAL,
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_an_address_gives_the_local_result_from_zarr_to_zarr(client, observe, psf, tmp_path):
    image = observe((2, 48, 64))
    zarr.create_array(tmp_path / "in.zarr", data=image, chunks=(1, 20, 20))
    stored = nd.read(tmp_path / "in.zarr").data
    options = {"settings": SETTINGS, "tile": 32, "mask": da.from_array(image[0] > 900)}
    address = client.scheduler.address
    remote = nd.deconvolve(stored, psf, **options, scheduler=address, output=tmp_path / "a.zarr")
    assert_array_equal(remote.image, nd.deconvolve(image, psf, **options).image)


def test_a_persisted_array_runs_within_the_workers_limits(client, observe, psf):
    image = observe((3, 32, 32))
    job = Job(
        resolve(client.persist(da.from_array(image, chunks=16) + 0), psf, SETTINGS),
        scheduler=client,
    )
    assert job.tiling.budget == 1.2e9 and job.tiling.threads == 1
    assert_array_equal(job.finish().image, nd.deconvolve(image, psf, settings=SETTINGS).image)


def test_a_worker_killed_in_mid_run_changes_nothing(client, observe, psf):
    image = observe((128, 128))
    pids = client.run(os.getpid)
    assert len(pids) == 2 and os.getpid() not in pids.values()
    victim = psutil.Process(next(iter(pids.values())))
    job = Job(resolve(image, psf, SETTINGS), tile=32, scheduler=client)
    for event in job:
        if isinstance(event, Finished) and event.done == 3:
            victim.kill()
    assert job.complete and client.status == "running"
    assert victim not in psutil.Process().children(recursive=True) or victim.status() == "zombie"
    local = nd.deconvolve(image, psf, settings=SETTINGS, tile=32)
    assert_array_equal(job.result().image, local.image)


@pytest.mark.parametrize("kind", ["fitted", "varying"])
def test_automatic_on_the_compiled_engine_gives_the_local_result(client, observe, psf, kind):
    image = observe((130, 260))
    image[40, 200] = 1e6
    wider = nd.psf.moffat(fwhm=2.8, shape=13)
    varying = nd.psf.grid([psf, wider], [(0, 0), (0, 259)])
    given = varying if kind == "varying" else nd.psf.model("stars")
    local, remote = (nd.deconvolve(image, given, tile=130, scheduler=s) for s in (None, client))
    assert_array_equal(remote.image, local.image)
    assert_array_equal(remote.sources["flux"], local.sources["flux"])
    assert len(local.sources["flux"]) > 50 and local.image[40, 200] < 1e4
