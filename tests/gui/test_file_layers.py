import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

import napari_deconvolve as nd
from napari_deconvolve.gui import files
from napari_deconvolve.gui.layer_image import LayerImage
from napari_deconvolve.io.saving import result_metadata

PLUGIN = "napari-deconvolve"
HYPERSTACK = np.arange(5 * 2 * 6 * 7, dtype="u2").reshape(5, 2, 6, 7)


@pytest.fixture
def hyperstack(tmp_path):
    path = tmp_path / "Célula 1.TIF"
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(path, HYPERSTACK, imagej=True, resolution=(10, 8), metadata=metadata)
    return path


def test_a_hyperstack_opens_as_a_layer_a_channel_and_saves_whole(viewer, hyperstack, tmp_path):
    layer, second = viewer.open(hyperstack, plugin=PLUGIN)
    assert layer.name.startswith("Célula 1") and layer.axis_labels == tuple("ZYX")
    assert layer.colormap.name != second.colormap.name
    assert list(layer.scale) == [0.3, 0.125, 0.1]
    assert [str(unit) for unit in layer.units] == ["micrometer"] * 3
    viewer.layers.save(str(tmp_path / "copy.OME.TIF"), plugin=PLUGIN)
    copy = nd.read(tmp_path / "copy.OME.TIF")
    assert (copy.axes, copy.spacing) == ("ZCYX", (0.3, 0.125, 0.1))
    assert np.array_equal(copy.data, HYPERSTACK)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("name", ["m13.fits", "solved.fits.fz"])
def test_a_result_layer_keeps_sky_settings_and_version(
    viewer, shared_data, tmp_path, notifications, name
):
    path = shared_data / "formats" / name
    (source,) = viewer.open(path, plugin=PLUGIN)
    result = nd.deconvolve(source.data, nd.psf.gaussian(fwhm=2), method="rl", iterations=2)
    metadata = result_metadata(source.metadata, result.settings)
    layer = viewer.add_image(
        result.image, scale=source.scale, units=source.units, metadata=metadata
    )
    layer.save(tmp_path / "sharp.fits")

    saved = nd.read(tmp_path / "sharp.fits")
    assert np.array_equal(saved.data, result.image)
    assert nd.load_recipe(tmp_path / "sharp.fits") == result.settings
    assert saved.metadata["recipe"]["software_version"] == nd.__version__
    before, after = (
        WCS(fits.getdata(one, header=True)[1]) for one in (path, tmp_path / "sharp.fits")
    )
    pixels = np.indices(result.image.shape)[:, ::7, ::7]
    assert np.array_equal(before.all_pix2world(*pixels, 0), after.all_pix2world(*pixels, 0))


def test_a_result_never_replaces_its_source(viewer, hyperstack):
    source, _ = viewer.open(hyperstack, plugin=PLUGIN)
    layer = viewer.add_image(
        source.data / 2, metadata=result_metadata(source.metadata, nd.Settings())
    )
    with pytest.raises(nd.InputError, match="was made of"):
        files.write_layers(str(hyperstack), [layer.as_layer_data_tuple()])
    assert np.array_equal(nd.read(hyperstack).data, HYPERSTACK)


def test_extensions_become_layers_and_channels_are_not_colours(viewer, shared_data):
    layers = viewer.open(shared_data / "formats/test0.fits", plugin=PLUGIN)
    assert [layer.name for layer in layers if layer.visible] == ["test0 [SCI,1]"]
    assert len(layers) == 4
    viewer.layers.clear()
    cells = viewer.open(shared_data / "formats/hela-cells.tif", plugin=PLUGIN)
    assert [(layer.data.shape, layer.rgb) for layer in cells] == [((512, 672), False)] * 3


def test_planes_open_as_a_folder_or_as_a_stack_and_lazily_if_large(viewer, tmp_path, monkeypatch):
    paths = [nd.write(tmp_path / f"{n}.tif", np.full((6, 7), n), spacing=(2, 2)) for n in range(3)]
    (folder,) = viewer.open(tmp_path, plugin=PLUGIN)
    monkeypatch.setattr(files, "_MOST_BYTES_AT_ONCE", 0)
    (stack,) = viewer.open(paths, stack=True, plugin=PLUGIN)
    assert not isinstance(stack.data, np.ndarray)
    assert np.array_equal(np.asarray(stack.data), folder.data)
    assert LayerImage.of(folder).observation().spacing is None
    assert LayerImage.of(folder).observation().metadata["pixel_size"] == (2, 2)


def test_a_pyramid_opens_multiscale_and_saves_at_full_resolution(viewer, tmp_path):
    data = np.random.default_rng(0).random((20, 1100), dtype="f4")
    (layer,) = viewer.open(nd.write(tmp_path / "a.zarr", data, spacing=(2, 2)), plugin=PLUGIN)
    assert layer.multiscale
    layer.save(tmp_path / "b.fits")
    saved = nd.read(tmp_path / "b.fits")
    assert np.array_equal(saved.data, data)
    assert saved.spacing == (2, 2)


def test_a_layer_of_another_plugin_is_saved_in_micrometres(viewer, tmp_path):
    foreign = {
        "axes": [{"name": "z"}],
        "recipe": "soup",
        "gain": "high",
        "wavelength": np.ones(3),
        "fits_header": {"A": 1},
    }
    layer = viewer.add_image(
        np.ones((5, 6, 7)), scale=(300, 65, 65), units=["nm"] * 3, metadata=foreign
    )
    for name in ("a.ome.tif", "a.fits"):
        layer.save(tmp_path / name, plugin=PLUGIN)
        saved = nd.read(tmp_path / name)
        assert (saved.axes, saved.spacing) == ("ZYX", (0.3, 0.065, 0.065))


def test_other_formats_are_left_to_other_readers(tmp_path):
    (tmp_path / "a.svs").touch()
    assert files.get_reader(str(tmp_path / "a.svs")) is None
    assert files.get_reader(str(tmp_path)) is None
    assert files.get_reader("https://example.org/a.tif") is None
