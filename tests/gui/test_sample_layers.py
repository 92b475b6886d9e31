import numpy as np
import pytest


@pytest.mark.parametrize("key", ["three_stars", "star_field", "cell"])
def test_a_sample_opens_as_three_layers_on_one_grid(viewer, key):
    viewer.open_sample("napari-deconvolve", key)
    truth, psf, image = viewer.layers
    assert ("truth" in truth.name, "psf" in psf.name) == (True, True)
    assert [layer.visible for layer in viewer.layers] == [False, False, True]
    assert truth.units == psf.units == image.units
    assert str(image.units[0]) != "pixel"
    np.testing.assert_array_equal(psf.scale, image.scale)
    np.testing.assert_array_equal(truth.extent.world, image.extent.world)
