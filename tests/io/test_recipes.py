import json
from pathlib import Path

import numpy as np
import pytest

from napari_deconvolve import InputError, Settings, load_recipe, read, save_recipe, write
from napari_deconvolve.io.recipe import MAX_RECIPE_BYTES, recipe_of, recipe_to_json, settings_of

VERSION_1 = Path(__file__).parent / "version1"
MASK = np.arange(48).reshape(6, 8) % 7 == 0
TUNED = Settings(
    method="sgp",
    penalty="hypersurface",
    beta=1e-6,
    delta=0.065,
    iterations=40,
    gain=2.5,
    background="auto",
    mask=MASK,
    psf_origin=(2, 3),
    spacing=(0.1, 0.2),
    share_frames=False,
)
NOISE = np.random.default_rng(0).random((400, 400), dtype="f4")


@pytest.mark.parametrize(
    "settings",
    [
        Settings(),
        TUNED,
        Settings(method="wiener", spectra=(NOISE[:4, :5], 0.3), dtype=np.float64),
        Settings(
            background=NOISE[:5, :5].astype(">f8").T, gain=np.float32(0.1), iterations=np.int8(3)
        ),
    ],
)
def test_round_trip(tmp_path, settings):
    assert load_recipe(save_recipe(tmp_path / "récipe 1.JSON", settings)) == settings
    assert settings_of(recipe_of(settings)) == settings
    assert settings_of(json.loads(json.dumps(recipe_to_json(recipe_of(settings))))) == settings
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("name", ["recipe.json", "result.fits", "result.ome.tif"])
def test_version_1_files_open_for_ever(name):
    assert load_recipe(VERSION_1 / name) == TUNED
    if name != "recipe.json":
        image = read(VERSION_1 / name)
        assert np.array_equal(image.data, np.arange(48).reshape(6, 8) / 4)
        assert (image.axes, image.spacing, image.metadata["unit"]) == ("YX", (0.1, 0.2), "um")
        assert image.metadata["recipe"]["software_version"] == "0.1.0"
        assert image.metadata["wavelength"] == (0.52,)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_recipe_from_a_windows_editor(tmp_path, encoding):
    text = (VERSION_1 / "recipe.json").read_text().replace("\n", "\r\n")
    (tmp_path / "a.json").write_bytes(text.encode(encoding))
    assert load_recipe(tmp_path / "a.json") == TUNED


def array(**entry):
    return json.dumps({"format_version": 1, "settings": {"mask": entry}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 1, "settings": {"iteratons": 3}}', "'iteratons'.*'iterations'"),
        ('{"format_version": 1, "settings": {"self": 3}}', "'self'"),
        ('{"format_version": 1, "settings": {}, "psf": "a.tif"}', "unknown key 'psf'"),
        ('{"format_version": 2, "settings": {}, "new": 1}', "format version 2.*Upgrade"),
        ('{"settings": {}}', "format_version is None"),
        ('{"format_version": 1}', "no settings"),
        ('{"format_version": 1, "settings": {"gain": 1, "gain": 2}}', "'gain' twice"),
        ('{"format_version": 1, "settings": {"gain": NaN}}', "gain cannot be"),
        ('{"format_version": 1, "settings": {"delta": {"a": 1}}}', "delta cannot be"),
        ('{"format_version": 1, "settings": {"gain": "__import__(1)"}}', "gain cannot be"),
        ('{"format_version": 1,\n "settings": {"ga', "truncated or not JSON.*line 2"),
        ("", "truncated or not JSON"),
        ("[1]", "not a recipe"),
        pytest.param("[" * 100_000, "not a recipe", id="deep"),
        (array(shape=[10**6, 10**6], dtype="bool", zlib_base64=""), "past the limit"),
        (array(shape=[2], dtype="object", zlib_base64=""), "damaged"),
        (array(shape=[2], dtype="bool", zlib_base64="AAAA"), "damaged"),
        (array(file="gone.npy"), "gone.npy, which is missing"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(InputError, match=f"bad.json.*{message}"):
        load_recipe(tmp_path / "bad.json")


def test_size_limit(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(MAX_RECIPE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the 16 MB"):
        load_recipe(tmp_path / "a.json")


def test_a_large_array_lies_beside_the_recipe_and_is_verified(tmp_path):
    path = save_recipe(tmp_path / "a.json", Settings(background=NOISE))
    (beside,) = tmp_path.glob("a.background.*.npy")
    assert path.stat().st_size < 1000
    assert np.array_equal(load_recipe(path).background, NOISE)
    np.save(beside, NOISE + 1)
    with pytest.raises(InputError, match="not the background that the recipe was saved with"):
        load_recipe(path)


def test_an_array_too_large_for_a_header_is_never_dropped_silently(tmp_path):
    path = write(tmp_path / "a.fits", NOISE, settings=Settings(background=NOISE, iterations=5))
    with pytest.raises(InputError, match="array for background that was too large to record"):
        load_recipe(path)
    assert load_recipe(path, background="auto") == Settings(background="auto", iterations=5)


def test_a_recipe_is_replaced_only_on_request(tmp_path):
    path = save_recipe(tmp_path / "a.json", TUNED)
    with pytest.raises(InputError, match="exists"):
        save_recipe(path, Settings())
    assert load_recipe(path) == TUNED
    assert load_recipe(save_recipe(path, Settings(), overwrite=True)) == Settings()
