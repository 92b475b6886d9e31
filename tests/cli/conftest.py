from types import SimpleNamespace

import numpy as np
import pytest
import typer
from scipy import ndimage

import napari_deconvolve as nd
from napari_deconvolve.cli import app


@pytest.fixture(scope="session")
def command():
    """Built once: declaring the flags takes longer than most of the runs here."""
    return typer.main.get_command(app)


@pytest.fixture
def cli(command, tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder. Text is split at spaces; a path or a list is not."""
    monkeypatch.chdir(tmp_path)

    def run(*parts, status=0):
        words = []
        for part in parts:
            words += part.split() if isinstance(part, str) else np.atleast_1d(part).tolist()
        with pytest.raises(SystemExit) as ending:
            command([str(word) for word in words])
        out, err = capsys.readouterr()
        assert (ending.value.code or 0) == status, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def night(tmp_path):
    """Four frames in night/, and psf.fits."""
    kernel = nd.psf.gaussian(sigma=1.2, shape=9)
    nd.write(tmp_path / "psf.fits", kernel)
    (tmp_path / "night").mkdir()
    rng = np.random.default_rng(0)
    frames = []
    for number in range(4):
        stars = 5000.0 * (rng.random((40, 48)) < 0.01)
        frames.append(rng.poisson(ndimage.convolve(stars, kernel) + 20).astype("f4"))
        nd.write(tmp_path / f"night/frame{number}.fits", frames[-1])
    return SimpleNamespace(psf=kernel, frames=frames)
