import inspect
import subprocess
import sys

import numpy as np
import pytest

from napari_deconvolve import InputError, Settings, psf
from napari_deconvolve.data.observation import Observation, observe
from napari_deconvolve.errors import MissingOptics
from napari_deconvolve.psf.catalogue import KINDS, PsfModel, automatic

OPTICS = {"unit": "um", "na": 1.2, "immersion_index": 1.33, "wavelength": (0.46, 0.6)}


def stack(**metadata):
    return Observation(np.zeros((2, 8, 16, 16)), "CZYX", (0.4, 0.15, 0.15), metadata)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_kinds_list_the_keywords_of_their_functions(kind):
    keywords = inspect.signature(getattr(psf, kind.function)).parameters.values()
    keywords = [p for p in keywords if p.kind is p.KEYWORD_ONLY]
    assert set(kind.parameters) == {p.name for p in keywords}
    assert set(kind.required) == {p.name for p in keywords if p.default is p.empty}


def test_absent_parameters_come_from_the_image_for_each_channel():
    fitted = PsfModel("widefield", {"na": 1.0}, as_released=True).fit(stack(**OPTICS), Settings())
    for found, wavelength in zip(fitted, OPTICS["wavelength"], strict=True):
        expected = psf.widefield(
            na=1.0, wavelength=wavelength, immersion_index=1.33, spacing=(0.4, 0.15, 0.15)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_what_is_missing_is_named():
    with pytest.raises(MissingOptics, match="the immersion index and the wavelength") as error:
        automatic(stack(na=1.2))
    assert error.value.missing == ("immersion_index", "wavelength")


def test_modality_and_sky_choose_the_kind():
    assert (
        automatic(stack(**OPTICS, modality="confocal", excitation=(0.4, 0.56))).kind == "confocal"
    )
    assert automatic(stack(unit="arcsec")).kind == "stars"
    assert automatic(stack(fits_header={})).kind == "stars"


def test_the_number_of_axes_follows_parameters_then_image():
    assert psf.model("widefield").ndim(stack()) == 3
    assert PsfModel("widefield", planes=True).ndim(stack()) == 2
    assert psf.model("gaussian", fwhm=(2, 2)).ndim(stack()) == 2
    assert psf.model("gaussian", fwhm=2).ndim(observe(np.zeros((5, 9, 9)))) == 3


def test_summary():
    assert psf.model("widefield").summary(stack(**OPTICS)) == (
        "Widefield, NA 1.2, immersion index 1.33, wavelength 0.46 / 0.6 µm"
    )


def test_unknown_kinds_and_parameters_are_refused():
    with pytest.raises(InputError, match="no PSF model 'sted'"):
        psf.model("sted")
    with pytest.raises(InputError, match="pinhole has no meaning"):
        psf.model("widefield", pinhole=1)


def test_the_catalogue_needs_no_scipy():
    code = "import sys, napari_deconvolve.psf.catalogue; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
