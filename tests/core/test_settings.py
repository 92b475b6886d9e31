import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest

import napari_deconvolve as nd
from napari_deconvolve.settings import HELP


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"method": "lucy"}, "method cannot be 'lucy'. Give 'auto' or .*'rl'"),
        ({"method": None}, "method cannot be None"),
        ({"method": ["rl"]}, "method cannot be"),
        ({"iterations": 0}, "iterations cannot be 0. Give a whole number from 1"),
        ({"iterations": 2.5}, "whole number"),
        ({"iterations": True}, "whole number"),
        ({"iterations": 10**400}, "whole number"),
        ({"gain": -1}, "gain cannot be -1. Give a finite number above 0, or 'auto'"),
        ({"delta": np.ones((2, 2))}, r"delta cannot be an array of shape \(2, 2\)"),
        ({"gain": "auto", "offset": np.ones((2, 2))}, "cannot be estimated beside a map"),
        ({"mean_gain": 2}, "mean_gain would have no effect"),
        ({"noise_curve": (1, 2)}, "four numbers"),
        ({"noise_curve": (1, 0, 0, 1)}, "noise_curve's floor cannot be 0"),
        ({"noise_curve": "auto", "variance": 3}, "both describe the noise"),
        ({"method": "rl", "smoothness": 1}, "smoothness would have no effect"),
        ({"penalty": "mrf", "sources": True}, "sources would have no effect"),
        ({"sources": False, "source_width": 2}, "no point sources are fitted"),
        ({"offset": np.nan}, "offset cannot be nan"),
        ({"read_noise": -2}, "of 0 or more"),
        ({"dtype": int}, "'float32' or 'float64'"),
        ({"axes": "ZYY"}, "a different letter for each axis"),
        ({"spacing": (1, 0)}, "spacing cannot be 0"),
        ({"mask": [[1], [1, 0]]}, "rows of unequal length"),
        ({"mask": "edges"}, "not an array of real numbers"),
        ({"psf_origin": "peak"}, "'auto', 'middle' or an index"),
        ({"method": "sgp", "acceleration": "nesterov"}, "acceleration would have no effect"),
        ({"method": "max-entropy", "acceleration": "power"}, "does not take acceleration"),
        ({"method": "rl", "noise": "gaussian"}, "or method 'isra'"),
        ({"method": "rl", "exponent": 3}, "only with acceleration='power'"),
        ({"method": "rl", "variance": 3}, "only with noise='gaussian'"),
        ({"method": "rl", "keep_flux": True}, "only with method='isra'"),
        ({"method": "wiener", "iterations": 5}, "takes one step"),
        ({"method": "wiener", "penalty": "mrf"}, "penalty would have no effect"),
        ({"beta": 0.1}, "choose a penalty"),
        ({"penalty": "tikhonov", "delta": 1}, "only with penalty='hypersurface' or"),
        ({"iterations": 5, "tolerance": 1e-3}, "only with stop='converged'"),
        ({"stop": "min-error"}, "Pass truth="),
        ({"method": "isra", "stop": "discrepancy-kl"}, "Use stop='discrepancy'"),
        ({"penalty": "mrf", "beta": "discrepancy", "stop": "discrepancy"}, "Leave stop out"),
        ({"method": "isra", "variance": 1, "read_noise": 2}, "Add the read noise to variance"),
    ],
)
def test_refusal_names_cause_and_remedy(fields, message):
    with pytest.raises(nd.InputError, match=message):
        nd.Settings(**fields)


def test_unknown_setting_suggests_the_nearest():
    with pytest.raises(nd.InputError, match="Did you mean 'iterations'"):
        nd.Settings().replace(iteration=3)


def test_settings_are_frozen_comparable_values():
    settings = nd.Settings(iterations=np.int64(3), mask=np.eye(2), dtype=np.float64, axes="yx")
    assert settings == pickle.loads(pickle.dumps(settings))
    assert settings != settings.replace(mask=np.zeros((2, 2)))
    assert (
        repr(settings) == "Settings(iterations=3, mask=<array (2, 2)>, axes='YX', dtype='float64')"
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.iterations = 4


def test_every_field_has_help():
    assert list(HELP) == [field.name for field in dataclasses.fields(nd.Settings)]


def test_the_library_imports_no_window_and_no_file_reader():
    code = (
        "import sys, napari_deconvolve as nd; nd.deconvolve([1, 5, 2, 1], [1, 2, 1]); nd.psf;"
        "print(*{'napari', 'qtpy', 'astropy', 'dask', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
