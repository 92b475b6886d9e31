import csv
import io
import shlex
from types import SimpleNamespace

import numpy as np
import pytest

import napari_deconvolve as nd
from napari_deconvolve.io.recipe import recipe_of
from napari_deconvolve.io.snippets import Source, as_command, as_python
from napari_deconvolve.io.tables import history_csv

NAME = '-it\'s "a" $(name) `x`; \\ é\n#'
DATA = np.random.default_rng(0).poisson(50, (5, 2, 12, 14)).astype("f4")
PSF = np.outer([1, 3, 1], [1, 4, 2]).astype("f4")
GAUSSIAN = nd.psf.model("gaussian", fwhm=(2, 3), as_released=True)
TUNED = nd.Settings(method="sgp", penalty="tikhonov", beta=1e-6 / 3, iterations=3, offset=-1e-3)


def test_copied_python_gives_the_same_pixels():
    frame = DATA[1, 0, 2:]
    settings = TUNED.replace(mask=frame > 60, background=frame.astype(">f8") / 9, psf_origin=(1, 1))
    layers = {NAME: SimpleNamespace(data=DATA), "PSF": SimpleNamespace(data=PSF)}
    layers[NAME * 2] = SimpleNamespace(metadata={"recipe": recipe_of(settings)})
    code = as_python(
        settings,
        image=Source(layer=NAME, index=(1, np.int64(0), slice(2, None))),
        psf=Source(layer="PSF"),
        arrays={"background": Source.in_recipe(NAME * 2, "background")},
    )
    names = {"viewer": SimpleNamespace(layers=layers)}
    exec(code, names)
    assert np.array_equal(names["result"].image, nd.deconvolve(frame, PSF, settings=settings).image)


def test_an_array_too_large_for_text_is_refused():
    settings = nd.Settings(background=np.random.default_rng(0).random((99, 99)))
    with pytest.raises(nd.InputError, match="background array is too large"):
        as_python(settings, image=Source(path="a.tif"), psf=Source(path="b.tif"))


def test_a_copied_command_gives_the_layers_pixels(cli):
    path = nd.write("-it's $(a) `b`; é.tif", DATA, axes="ZCYX", metadata={"gain": 3.0})
    layer = DATA.transpose(1, 0, 2, 3)
    settings = TUNED.replace(axes="CTYX", share_frames=False, spacing=(0.1, 0.2))
    command = as_command(
        settings, image=Source(path, "layer"), psf=Source(layer=NAME), windows=False
    )
    assert command.notes == ("First save the PSF as it_s_a_name_x_é.ome.tif.",)
    nd.write("it_s_a_name_x_é.ome.tif", PSF)
    words = shlex.split(command.text)
    cli(words[1:])
    expected = nd.deconvolve(layer, PSF, settings=settings).image
    np.testing.assert_allclose(nd.read(words[-1]).data, expected.transpose(1, 0, 2, 3), rtol=1e-5)


def test_a_command_says_where_its_arrays_must_come_from():
    sources = {"image": Source(path="it's $a.fits"), "psf": Source(model=GAUSSIAN)}
    command = as_command(nd.Settings(mask=DATA > 60), **sources, windows=True)
    assert "it''s $a.fits' --psf-model gaussian --fwhm '2,3' --recipe 'recipe.json'" in command.text
    assert "save the recipe" in command.notes[0]


def test_history_as_a_table():
    runs = {'=1+1,"a"': {"objective": [1 / 3, 0.25]}, "b": {"objective": [2.0], "error": [0.5]}}
    assert list(csv.reader(io.StringIO(history_csv(runs)))) == [
        ["run", "iteration", "objective", "error"],
        ['\'=1+1,"a"', "1", repr(1 / 3), ""],
        ['\'=1+1,"a"', "2", "0.25", ""],
        ["b", "1", "2.0", "0.5"],
    ]
