"""Files that cannot be trusted are refused by name, and a failed write loses nothing."""

import dataclasses
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import bayes_nbgam as bn
from bayes_nbgam import load
from bayes_nbgam.storage import netcdf


@pytest.fixture(scope="module")
def fit():
    return bn.Model("Days ~ Eth + Age", bn.load_dataset("quine")).fit()


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "days.nc")
    return tmp_path / "days.nc"


def rewrite(path, old, new):
    """Change the manifest as another release might have written it, with a valid checksum."""
    contents = netcdf.read(path)
    text = json.dumps(contents.manifest)
    assert old in text
    netcdf.write(path, contents._replace(manifest=json.loads(text.replace(old, new))))


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.99])
def test_a_cut_file_is_refused(path, share):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(bn.ModelError, match="days.nc.*cut short or damaged"):
        load(path)


@pytest.mark.parametrize("content", [b"", b"y,x\n1,2\n", b"\x80\x04K\x01."])
def test_a_file_of_another_type_is_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(bn.ModelError, match="days.nc.*not a fit or posterior"):
        load(path)


def test_another_programs_netcdf_is_refused(path):
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bn.ModelError, match="days.nc.*not a fit or posterior"):
        load(path)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(bn.ModelError, match="absent.nc.*No such file"):
        load(tmp_path / "absent.nc")
    with pytest.raises(bn.ModelError, match=tmp_path.name):
        load(tmp_path)


def test_a_newer_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file["bayes_nbgam"].attrs["format"] = 2
    with pytest.raises(bn.ModelError, match="days.nc.*format 2.*upgrade"):
        load(path)


@pytest.mark.parametrize("variable", ["bayes_nbgam/float64", "posterior/theta"])
def test_one_changed_number_is_noticed(fit, path, variable):
    fit.draw(200, seed=1).save(path)
    with h5py.File(path, "r+") as file:
        file[variable][0] += 1e-9
    with pytest.raises(bn.ModelError, match="days.nc.*damaged"):
        load(path)


def test_changed_bytes_are_refused_before_hdf5_parses_them(path, monkeypatch):
    path.write_bytes(path.read_bytes().replace(b"GCOL", b"GCOM"))
    monkeypatch.setattr(h5py, "File", lambda *_: pytest.fail("HDF5 can hang on such a file"))
    with pytest.raises(bn.ModelError, match="days.nc.*damaged"):
        load(path)


def test_a_file_that_xarray_extended_still_loads(fit, path):
    notes = xr.Dataset({"rain": ("day", np.arange(500.0))})
    notes.to_netcdf(path, mode="a", group="notes", engine="h5netcdf")
    assert load(path).summary() == fit.summary()


def test_links_to_other_files_are_not_followed(fit, path):
    fit.save(path.with_name("other.nc"))
    with h5py.File(path, "r+") as file:
        del file["bayes_nbgam"]
        file["bayes_nbgam"] = h5py.ExternalLink(path.with_name("other.nc"), "bayes_nbgam")
    with pytest.raises(bn.ModelError, match="not a fit or posterior"):
        load(path)


def test_a_file_cannot_name_a_class_to_import(path):
    rewrite(path, '"convergence", {', '"fractions.Fraction", {')
    with pytest.raises(bn.ModelError, match="unknown kind of object, 'fractions.Fraction'"):
        load(path)


def test_a_field_that_an_older_release_lacked_takes_its_default(fit, path):
    rewrite(path, ', "trace": []', "")
    assert dataclasses.asdict(load(path).convergence) == dataclasses.asdict(fit.convergence)


def test_a_field_from_a_newer_release_is_not_ignored(path):
    rewrite(path, '"trace": []', '"trace": [], "novelty": 1')
    with pytest.raises(bn.ModelError, match="days.nc.*'novelty'.*upgrade"):
        load(path)


def test_a_failed_write_leaves_the_old_file_and_no_other(fit, path, monkeypatch):
    before = path.read_bytes()

    def fill_the_disk(draft, _):
        draft.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(bn.ModelError, match="days.nc.*No space left"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_loaded_file_is_closed_and_can_be_saved_over(fit, path):
    fit.draw(200, seed=1).save(path)
    posterior = load(path)
    posterior.save(path)
    again = load(path)
    path.write_bytes(b"")
    np.testing.assert_array_equal(again.predict(), posterior.predict())
