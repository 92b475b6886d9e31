"""PSFs that are found on the image, against true ones from other models.

    python benchmarks/psf.py [PART ...] [--quick]

The parts `cluster` and `real` read ``../shared/data``. Each part prints a Markdown table.
"""

import time

import numpy as np
import psf_scenes as scenes
import scipy.io
from common import SHARED_DATA, run_parts, table
from measures import brightest_peaks, distances
from real import DAPI
from scipy import signal

import napari_deconvolve as nd

VOXEL = (0.25, 0.09, 0.09)
WATER = {"na": 1.05, "wavelength": 0.52, "immersion_index": 1.333}
OIL = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.518}
RL = {"method": "rl", "acceleration": "nesterov"}


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def timed(image, psf, **settings):
    began = time.perf_counter()
    return nd.deconvolve(image, psf, **settings), time.perf_counter() - began


def stack(kind, seed, psfs, shape=(28, 80, 80)):
    """Photograph a specimen; `psfs` are spread evenly over its depth. Return image and truth."""
    truth = scenes.specimen(kind, shape, VOXEL, seed)
    nodes = np.linspace(0, shape[0] - 1, len(psfs))
    shares = [np.interp(np.arange(shape[0]), nodes, row) for row in np.eye(len(psfs))]
    pairs = zip(shares, psfs, strict=True)
    blurred = sum(signal.fftconvolve(truth * s[:, None, None], psf, "same") for s, psf in pairs)
    scale = 2000 / blurred.max()
    return np.random.default_rng(seed).poisson(scale * blurred.clip(0) + 20), scale * truth + 20


def optics(quick):
    """Automatic with a refined model, over Automatic with another PSF."""
    water = scenes.vectorial((55, 97, 97), VOXEL, **WATER)
    deep = scenes.vectorial((55, 97, 97), VOXEL, **OIL, sample_index=1.38, depth=8)
    ratios = {}

    def model(refine=True, **given):
        return nd.psf.model("widefield", spacing=VOXEL, refine=refine, **given)

    for seed, kind in enumerate(scenes.SPECIMENS[: 2 if quick else None], 11):
        clear, aberrated = stack(kind, seed, [water]), stack(kind, seed, [deep])
        high = WATER | {"na": 1.2 * WATER["na"]}
        cases = {
            "NA 20% too high, over the true PSF": (clear, model(**high), water),
            "wrong sample index, over the true PSF": (aberrated, model(**OIL), deep),
            "right optics, over no refining": (clear, model(**WATER), model(False, **WATER)),
        }
        for name, ((image, truth), *psfs) in cases.items():
            ours, other = (error(nd.deconvolve(image, psf).image, truth) for psf in psfs)
            ratios.setdefault(name, []).append(ours / other)
    rows = [[name, *(f"{r:.3f}" for r in each)] for name, each in ratios.items()]
    table("Refined on the stack: error", ["case", *scenes.SPECIMENS[: len(rows[0]) - 1]], rows)


def within(kernel, radius=3):
    return kernel[distances(kernel.shape, np.array(kernel.shape) // 2) <= radius].sum()


def stars(quick):
    """Ten stars on a bright, knotty galaxy."""
    errors = {'model("stars")': [], "from_stars": []}
    for seed in range(201, 206 if quick else 216):
        seeing, fwhm = scenes.SEEINGS[seed % 5], (2.5, 3.2, 4.0)[seed % 3]
        image, true = scenes.knotty_galaxy(seeing, fwhm, seed), scenes.star(seeing, fwhm)
        fitted = np.asarray(nd.deconvolve(image, nd.psf.model("stars"), iterations=1).psf)
        for each, psf in zip(errors.values(), (fitted, nd.psf.from_stars(image)), strict=True):
            each.append([abs(f(psf) / f(true) - 1) for f in (scenes.half_width, within)])
    rows = [
        [name, len(each), *(f"{np.median(e):.1%} / {e.max():.1%}" for e in np.transpose(each))]
        for name, each in errors.items()
    ]
    table("Stars on a galaxy: median / worst", ["PSF", "scenes", "width", "flux in 3 px"], rows)


def compared(name, image, truth, single, varying, **settings):
    """Return a row with the error and the time of the varying PSF over those of the single one."""
    (one, short), (many, long) = (timed(image, psf, **settings) for psf in (single, varying))
    ratio = error(many.image, truth) / error(one.image, truth)
    return [name, f"{ratio:.2f}×", f"{long / short:.1f}×"], one, many


def field(quick):
    """A field whose stars widen by half."""
    rows, fluxes = [], []
    for radial in (False,) if quick else (False, True):
        image, positions, flux = scenes.widening_field(7, radial=radial)
        truth = np.full(image.shape, 100.0)
        for position, own in zip(positions, flux, strict=True):
            spot = 0.5 ** distances(image.shape, position) ** 2
            truth += own * spot / spot.sum()
        name = "stars, widening " + ("outwards" if radial else "across")
        psfs = nd.psf.model("stars"), nd.psf.model("stars", varying=True)
        row, *results = compared(name, image, truth, *psfs)
        found = [
            [(result.image - 100)[distances(image.shape, p) <= 3.2].sum() for p in positions]
            for result in results
        ]
        rows.append(row)
        fluxes.append([name, *(f"{np.abs(each / flux - 1).max():.1%}" for each in found)])
    table("Worst error of a star's flux", ["field", "one PSF", "varying"], fluxes)
    table("Automatic, varying over one fitted PSF", ["field", "error", "time"], rows)


def cluster(quick):
    """The simulated Hubble cluster of RestoreTools, with its 25 PSFs."""
    file = scipy.io.loadmat(SHARED_DATA / "astro/restoretools_star_cluster.mat")
    image, truth, psfs = file["b"], file["x_true"], list(file["PSF25"].ravel())
    places = (np.indices((5, 5)).reshape(2, -1).T + 0.5) * 256 / 5 - 0.5
    settings = RL | {"iterations": 200}
    tried = psfs[12:13] if quick else [*psfs[::2], file["PSF1"]]
    best = min(tried, key=lambda psf: error(nd.deconvolve(image, psf, **settings).image, truth))
    row = compared("star cluster", image, truth, best, nd.psf.grid(psfs, places), **settings)[0]
    table("200 iterations, varying over the best single PSF", ["image", "error", "time"], [row])


def depth(quick):
    """A stack that goes 16 µm deep into water under an oil objective."""
    shape, sample = (64, 64, 64), {"sample_index": 1.38}
    deepest = (shape[0] - 1) * VOXEL[0] * 1.38 / 1.518
    depths = np.linspace(0, deepest, 9)
    psfs = [scenes.vectorial((63, 65, 65), VOXEL, **OIL, **sample, depth=d) for d in depths]
    given = {"spacing": VOXEL, **OIL, **sample}
    rows = []
    for kind in ("spots",) if quick else ("spots", "filaments"):
        image, truth = stack(kind, 3, psfs, shape)
        settings = RL | {"iterations": 60, "background": 20}
        errors = [error(nd.deconvolve(image, p, **settings).image, truth - 20) for p in psfs[2:7:2]]
        best = psfs[2 + 2 * int(np.argmin(errors))]
        varying = nd.psf.model("widefield", varying=True, refine=False, shape=best.shape, **given)
        rows.append(compared(kind, image, truth - 20, best, varying, **settings)[0])
    table("60 iterations, varying over the best true PSF", ["deep stack", "error", "time"], rows)


def real(quick):
    def found(path, psf):
        return nd.deconvolve(nd.read(SHARED_DATA / path), psf, iterations=1)

    m51 = found("astro/M51.fits", "auto")
    image = np.asarray(nd.read(SHARED_DATA / "astro/M51.fits").data, float)
    outer = [p for p in brightest_peaks(image, 30) if np.hypot(*(p - 256)) > 100]
    widths = [scenes.half_width(image[y - 7 : y + 8, x - 7 : x + 8]) for y, x in outer]
    isolated = [width for width in widths if width < 1.15 * np.quantile(widths, 0.1)]
    ours = scenes.half_width(np.asarray(m51.psf))
    rows = [["M51", f"FWHM {ours:.2f} px; its {len(isolated)} stars {np.median(isolated):.2f} px"]]
    rows.append(["M13_blue_0001", found("astro/M13_blue_0001.fits", "auto").psf.summary])
    air = {"immersion_index": 1.0, "wavelength": 0.52}
    stacks = {
        "dapi_001.tif": DAPI,
        "psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif": air | {"na": 0.85, "spacing": DAPI["spacing"]},
        "psfextractor_zstack": air | {"na": 0.95, "spacing": (0.3, 0.108, 0.108)},
    }
    for name, given in stacks.items():
        fit = found(f"micro/{name}", nd.psf.model("widefield", **given)).psf.found
        words = f"NA {fit['na']:.2f} for {given['na']}, spherical {1000 * fit['spherical']:+.0f} nm"
        rows.append([name, words])
    table("Real files", ["file", "found"], rows)


if __name__ == "__main__":
    run_parts(__doc__, optics, stars, field, cluster, depth, real)
