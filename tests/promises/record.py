"""Store what release 0.1.0 gives for `released.py`.

    git worktree add ../release fc03e7f
    PYTHONPATH=../release/src python tests/promises/record.py

Run it with no other code than that release's, and only to add a case.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import released
from scipy import ndimage

import napari_deconvolve as nd
from napari_deconvolve.cli import main


def scenes():
    rng = np.random.default_rng(0)
    psf = nd.psf.moffat(fwhm=2.6, shape=7) * np.linspace(0.8, 1.2, 7, dtype="float32")
    psf3 = nd.psf.gaussian(fwhm=(2, 2.5, 2.5), shape=(3, 5, 5))

    def observed(shape, kernel):
        truth = 600 * ndimage.gaussian_filter(rng.random(shape), 1.5) ** 3
        truth += 1500 * (rng.random(shape) < 0.015)
        blurred = ndimage.convolve(truth, kernel / kernel.sum())
        return truth.astype("float32"), rng.poisson(blurred + 20).astype("uint16")

    truth, image = observed((30, 26), psf)
    _, stack = observed((5, 14, 12), psf3)
    mask = rng.random(image.shape) < 0.03
    return {"image": image, "truth": truth, "psf": psf, "mask": mask, "stack": stack, "psf3": psf3}


def write_files(inputs):
    from astropy.io import fits

    image, psf, stack = inputs["image"], inputs["psf"], inputs["stack"]
    cards = {"GAIN": 2.0, "RDNOISE": 3.0, "OBJECT": "Field", "CTYPE1": "RA---TAN"}
    cards |= {"CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": 250.0}
    fits.writeto("sky.fits", image, fits.Header(cards))
    fits.writeto("psf.fits", psf)
    stars = 100 + np.tile(5e4 * nd.psf.moffat(fwhm=2.8, shape=24), (2, 2))
    fits.writeto("stars.fits", np.random.default_rng(1).poisson(stars).astype("int16"))
    Path("night").mkdir()
    fits.writeto("night/a.fits", image[:12, :12], fits.Header({"GAIN": 2.0}))
    fits.writeto("night/b.fits", image[12:24, :12])
    np.save("mask.npy", inputs["mask"])
    np.save("stack.npy", stack)
    optics = {"na": 1.2, "immersion_index": 1.333, "wavelength": (0.52, 0.6)}
    optics |= {"excitation": (0.488, 0.561), "channel_names": ("GFP", "RFP")}
    cell = np.stack([stack, stack[:, ::-1] // 2])
    nd.write("cell.ome.tif", cell, axes="CZYX", spacing=(0.4, 0.12, 0.12), metadata=optics)

    recipe = nd.Settings(method="sgp", penalty="hypersurface", beta=1e-3, iterations=5)
    nd.save_recipe("recipe.json", recipe.replace(mask=inputs["mask"], background=10))
    automatic = nd.deconvolve(image, psf)
    nd.save_recipe("automatic.json", automatic.settings)
    for ending in (".fits", ".ome.tif", ".ome.zarr"):
        nd.write("automatic" + ending, automatic, like=nd.read("sky.fits"))
    run("cell.ome.tif --psf-model widefield --iterations 3 -o cell_sharp.ome.tif")
    for folder, words in released.BATCHES.items():
        run(f"{words} -o {folder}")
    return automatic.image


def run(words):
    try:
        main(["run", "--quiet", *words.split()])
    except SystemExit as ending:
        assert not ending.code, words


def record():
    inputs = scenes()
    arrays, facts = {"automatic": write_files(inputs)}, {"iterations": {}, "files": {}}
    for name, (image, psf, keywords) in released.calls(inputs).items():
        result = nd.deconvolve(image, psf, **keywords)
        arrays[f"call {name}"], facts["iterations"][name] = result.image, result.iterations
    for name, make in released.models(inputs).items():
        arrays[f"model {name}"] = make()
    with tempfile.TemporaryDirectory() as scratch:
        for name, words in released.COMMANDS.items():
            run(f"{words} -o {scratch}/{name}.ome.tif")
            arrays[f"command {name}"] = nd.read(f"{scratch}/{name}.ome.tif").data
    for name in released.RESULTS:
        data, axes, spacing, metadata = nd.read(name)
        arrays[f"file {name}"] = np.asarray(data)
        kept = {key: metadata[key] for key in metadata.keys() - {"path", "recipe", "levels"}}
        facts["files"][name] = {"axes": axes, "spacing": spacing, "metadata": kept}
    facts["settings"] = {n: nd.load_recipe(n) for n in (*released.RESULTS, *released.RECIPES)}
    np.savez_compressed("inputs.npz", **inputs)
    np.savez_compressed("outputs.npz", **arrays)
    for name, content in (("facts", released.plain(facts)), ("interface", released.interface())):
        Path(f"{name}.json").write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
    Path(".gitattributes").write_text("* -text\n")  # digests cover these files' bytes


if __name__ == "__main__":
    assert nd.__version__ == "0.1.0" and "psf" not in nd.Result.__dataclass_fields__, nd.__file__
    shutil.rmtree(released.STORED, ignore_errors=True)
    released.STORED.mkdir()
    with contextlib.chdir(released.STORED):
        record()
