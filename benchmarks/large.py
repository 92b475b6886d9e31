"""Large data: peak memory and time of a tiled Zarr volume, and how well tiles agree.

    python benchmarks/large.py              # 0.2 GB and 2 GB under a 1 GB budget
    python benchmarks/large.py --automatic --size 0.2GB  # Automatic under that budget
    python benchmarks/large.py --agreement  # tiled against whole results

Each volume runs in a fresh process, so that its peak memory is its own. The volumes and
results take about 4 GB in the temporary folder. The exit code is 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from scipy.signal import fftconvolve

import napari_deconvolve as nd
from napari_deconvolve.engine import Job, parse_memory, resolve

DEPTH, EDGE = 64, 128  # of a chunk of the volume
OPTICS = {"na": 1.2, "wavelength": 0.52, "immersion_index": 1.33, "spacing": (0.25, 0.1, 0.1)}


def compact_psf():
    """A confocal-like spot, with standard deviations of 1.5, 1.2 and 1.2 voxels."""
    z, y, x = np.ogrid[-5:6, -4:5, -4:5]
    return np.exp(-((z / 1.5) ** 2 + (y / 1.2) ** 2 + (x / 1.2) ** 2) / 2)


def observed(shape, psf, seed=0):
    """Spots and blobs on a background of 20, blurred, with photon noise."""
    rng = np.random.default_rng(seed)
    scene = 2e4 * rng.random(shape) * (rng.random(shape) < 5e-4)
    grid = np.ogrid[tuple(slice(n) for n in shape)]
    for _ in range(12):
        distance = sum((axis - rng.uniform(0, n)) ** 2 for axis, n in zip(grid, shape, strict=True))
        scene += rng.uniform(100, 600) * (distance < rng.uniform(5, 20) ** 2)
    return rng.poisson(fftconvolve(scene, psf / psf.sum(), "same").clip(0) + 20).astype("float32")


def make_volume(path, size):
    across = max(round((size / 4 / DEPTH) ** 0.5), EDGE)
    chunk = (DEPTH, EDGE, EDGE)
    volume = zarr.create_array(path, shape=(DEPTH, across, across), chunks=chunk, dtype="float32")
    blocks = [observed(chunk, compact_psf(), seed) for seed in range(3)]
    for y in range(0, across, EDGE):
        for x in range(0, across, EDGE):
            block = blocks[(y + 2 * x) // EDGE % len(blocks)]
            volume[:, y : y + EDGE, x : x + EDGE] = block[:, : across - y, : across - x]


def peak_memory():
    """The most memory that this process has had resident, as the system counts it."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def run_volume(path, memory, iterations, method):
    began = time.perf_counter()
    image = nd.read(path).data
    settings = nd.Settings(method=method, iterations=iterations, background=20, axes="ZYX")
    job = Job(resolve(image, compact_psf(), settings), memory=memory, output=f"{path}.out.zarr")
    result = job.finish()
    seconds, plan = time.perf_counter() - began, job.tiling
    iterating = np.diff(result.history["seconds"]).mean() / plan.workers
    figures = {"bytes": image.nbytes, "tiles": plan.pieces, "workers": plan.workers}
    print(json.dumps(figures | {"seconds": seconds, "each": iterating, "peak": peak_memory()}))


def scaling(size, memory, iterations, automatic):
    rows = []
    for share in (0.1, 1):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "volume.zarr")
            make_volume(path, share * size)
            options = ["--memory", str(memory), "--iterations", str(iterations)]
            options += ["--automatic"] * automatic
            command = [sys.executable, __file__, "--volume", str(path), *options]
            rows.append(json.loads(subprocess.check_output(command)))
    print(f"Budget {memory / 1e9:.2f} GB, {iterations} iterations, {rows[-1]['workers']} at once\n")
    print("| volume | tiles | peak memory | time | of which one iteration |\n|---|---|---|---|---|")
    for row in rows:
        print(
            f"| {row['bytes'] / 1e9:.2f} GB | {row['tiles']} | {row['peak'] / 1e9:.2f} GB "
            f"| {row['seconds']:.1f} s | {row['each']:.1f} s |"
        )
    small, large = rows
    more, longer = large["bytes"] / small["bytes"], large["seconds"] / small["seconds"]
    print(f"\n{more:.1f} times the data takes {longer:.1f} times as long.")
    hours = (large["seconds"] + (30 - iterations) * large["each"]) * 1e12 / large["bytes"] / 3600
    print(f"At that rate, 30 iterations on 1 TB of float32 take {hours:.0f} hours on this machine.")
    return max(row["peak"] for row in rows) <= memory and longer <= 1.2 * more


def agreement():
    flat = nd.psf.widefield(**OPTICS | {"spacing": (0.1, 0.1)})
    deep = nd.psf.widefield(**OPTICS, shape=(31, 63, 63))
    plane, stack = observed((512, 512), flat), observed((40, 288, 288), deep)
    cases = [
        ("2-D", plane, flat, 128, {}),
        ("2-D", plane, flat, 128, {"sources": False}),
        ("2-D", plane, flat, 128, {"method": "rl", "iterations": 50}),
        ("2-D", plane, flat, 128, {"acceleration": "biggs-andrews", "iterations": 30}),
        ("2-D", plane, flat, 128, {"method": "isra", "iterations": 50}),
        ("2-D", plane, flat, 128, {"method": "wiener"}),
        ("2-D", plane, flat, 128, {"method": "sgp", "iterations": 30}),
        ("2-D", plane, flat, 128, {"acceleration": "line-search", "iterations": 30}),
        ("3-D widefield", stack, deep, (40, 144, 144), {"iterations": 30}),
    ]
    print("| image | settings | overlap | overall | worst pixel |\n|---|---|---|---|---|")
    met = True
    for name, image, psf, tile, fields in cases:
        settings = nd.Settings(background=20, **fields)
        whole = nd.deconvolve(image, psf, settings=settings).image
        job = Job(resolve(image, psf, settings), tile=tile)
        result = job.finish()
        overall = np.linalg.norm(result.image - whole) / np.linalg.norm(whole)
        worst = np.abs(result.image - whole).max() / whole.max()
        warned = any("Seams" in note for note in result.notes)
        met &= warned or not fields or (overall < 0.005 and worst < 0.01)
        chosen = ", ".join(f"{key}={value!r}" for key, value in fields.items()) or "automatic"
        overlap = " × ".join(map(str, job.tiling.overlap))
        print(f"| {name} | {chosen} | {overlap} | {overall:.3%} | {worst:.3%} |", flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agreement", action="store_true", help="compare tiled and whole results")
    parser.add_argument("--size", default="2GB", type=parse_memory, help="of the larger volume")
    parser.add_argument("--memory", default="1GB", type=parse_memory, help="the budget")
    parser.add_argument("--iterations", default=2, type=int, help="at least 2")
    parser.add_argument("--automatic", action="store_true", help="instead of Richardson–Lucy")
    parser.add_argument("--volume", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.volume:
        method = "two-channel" if options.automatic else "auto"
        run_volume(options.volume, options.memory, options.iterations, method)
    elif not (
        agreement()
        if options.agreement
        else scaling(options.size, options.memory, options.iterations, options.automatic)
    ):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()
