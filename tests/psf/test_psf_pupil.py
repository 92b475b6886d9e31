import numpy as np
import pytest
import tifffile
from scipy import fft, ndimage, optimize

from napari_deconvolve import InputError, psf

OPTICS = {"na": 0.85, "wavelength": 0.52, "immersion_index": 1.0, "spacing": (0.3, 0.13, 0.13)}
ABERRATIONS = {6: 0.06, 7: -0.03, 11: 0.04}


def simulated(offset=0.0):
    """A stack from a finer grid and written-out polynomials, binned into camera pixels."""
    frequency = fft.fftfreq(384, 0.13 / 3) * 0.52 / 0.85
    y, x = frequency[:, None], frequency
    r2 = np.minimum(y**2 + x**2, 1)
    error = ABERRATIONS[6] * np.sqrt(6) * (x**2 - y**2)
    error += ABERRATIONS[7] * np.sqrt(8) * (3 * r2 - 2) * y
    error += ABERRATIONS[11] * np.sqrt(5) * (6 * r2**2 - 6 * r2 + 1)
    z = (np.arange(-5, 6) * 0.3 + offset)[:, None, None]
    path = error + offset * x / 2 - z * np.sqrt(1 - 0.85**2 * r2)
    fine = np.abs(fft.fft2(((r2 < 1) * np.exp(2j * np.pi / 0.52 * path)).astype("c8"))) ** 2
    stack = np.roll(fine, (61, 61), (1, 2))[:, :123, :123].reshape(11, 41, 3, 41, 3).sum((2, 4))
    return stack / stack.max()


@pytest.fixture(scope="module")
def bead():
    return np.random.default_rng(0).poisson(5000 * simulated(offset=0.1) + 100)


def test_known_aberrations_are_recovered(bead):
    pupil = psf.retrieve_pupil(bead, **OPTICS)
    errors = [size - ABERRATIONS.get(j, 0) for j, size in pupil.zernike.items()]
    print({j: round(1000 * pupil.zernike[j], 1) for j in ABERRATIONS}, np.abs(errors).max())
    assert np.abs(errors).max() < 0.004
    assert pupil.misfit < 0.25 * pupil.ideal_misfit
    middle = pupil.psf.shape[1] // 2
    core = pupil.psf[:, middle - 20 : middle + 21, middle - 20 : middle + 21]
    assert np.abs(core / core.max() - simulated()).max() < 0.05


def test_acceleration_saves_iterations(bead):
    plain = psf.retrieve_pupil(bead, **OPTICS, acceleration=None, iterations=18)
    fast = psf.retrieve_pupil(bead, **OPTICS, iterations=12)
    assert fast.residuals[-1] < plain.residuals[-1]


def test_the_model_of_a_deep_point_is_reproduced_the_right_way_up():
    optics = {"na": 1.1, "wavelength": 0.52, "immersion_index": 1.515, "spacing": (0.3, 0.1, 0.1)}
    deep = psf.widefield(**optics, sample_index=1.33, depth=12, shape=(15, 41, 41))
    found = psf.retrieve_pupil(deep, **optics).psf[:, 31, 31]
    axis = deep[:, 20, 20]
    assert np.corrcoef(found, axis)[0, 1] > max(0.95, np.corrcoef(found[::-1], axis)[0, 1])


def test_a_beads_size_is_taken_out():
    fine = psf.widefield(**OPTICS | {"spacing": (0.3, 0.026, 0.026)}, shape=(9, 205, 205))
    sphere = np.sqrt(
        np.maximum(0.125**2 - 0.026**2 * np.sum((np.indices((11, 11)) - 5) ** 2, 0), 0)
    )
    bead = ndimage.convolve(fine, sphere[None]).reshape(9, 41, 5, 41, 5).sum((2, 4))
    point = psf.widths(psf.widefield(**OPTICS, shape=(9, 41, 41)))[2]
    assert psf.widths(bead)[2] > 1.06 * point
    found = psf.retrieve_pupil(bead, **OPTICS, bead_diameter=0.25).psf
    assert psf.widths(found)[2] == pytest.approx(point, rel=0.03)


def test_a_real_bead_is_reproduced_better_than_by_an_ideal_pupil(shared_data):
    stack = tifffile.imread(shared_data / "micro/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif")
    pupil = psf.retrieve_pupil(stack, **OPTICS)
    measured = stack[:, 112:145, 115:148] - np.median(stack)

    def best_correlation(model):
        def negative(shift):
            moved = ndimage.shift(model, shift, order=1)
            return -np.corrcoef(moved.ravel(), measured.ravel())[0, 1]

        start = np.vstack([np.zeros(3), 0.4 * np.eye(3)])
        options = {"initial_simplex": start, "xatol": 0.02}
        return -optimize.minimize(negative, start[0], method="Nelder-Mead", options=options).fun

    retrieved = best_correlation(pupil.psf[:, 47:80, 47:80])
    ideal = best_correlation(psf.widefield(**OPTICS, shape=measured.shape))
    print(f"correlation {retrieved:.3f} against {ideal:.3f}")
    print(f"misfit {pupil.misfit:.3f} against {pupil.ideal_misfit:.3f}")
    assert 1 - retrieved < 0.7 * (1 - ideal)
    assert pupil.misfit < 0.8 * pupil.ideal_misfit


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stack": np.ones((20, 20))}, "at least 3 planes"),
        ({"stack": np.ones((5, 20, 20))}, "blank"),
        ({"stack": np.random.default_rng(0).random((5, 20, 20))}, "No bead"),
        ({"spacing": (0.3, 0.4, 0.4)}, "too coarse"),
        ({"na": 1.2}, "below the immersion"),
        ({"bead_diameter": 100}, "micrometres"),
        ({"iterations": 0}, "1 or more"),
        ({"acceleration": "power"}, "give None"),
    ],
)
def test_refusals(bead, change, message):
    with pytest.raises(InputError, match=message):
        psf.retrieve_pupil(**{"stack": bead} | OPTICS | change)
