"""What an export does with the files that its folder already holds."""

import json
import shutil

import h5py
import pytest

import hpcnrg
from tests.harness.commands import call
from tests.store.test_result import flip_a_bit_of_the_vertex

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ATOM = {"bath": {"kind": "none"}, "psf": {"bins_per_decade": 2}, "matsubara": {"n": 2, "m": 1}}
FORMATS = ("adga", "text", "triqs")
SAME_PSFS = [("wider", 1, "none", 3), ("narrow", 1, "none", 2)]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """One with a vertex, one of another model without, and two more from the PSFs of the first."""
    root = tmp_path_factory.mktemp("results")
    for name, U, estimator, n in [("vertex", 1, "direct", 2), ("other", 2, "none", 2), *SAME_PSFS]:
        if name in ("wider", "narrow"):
            shutil.copytree(root / "vertex", root / name)
        tables = {"model": {"U": U, "T": 0.5}, "vertex": {"estimator": estimator}, "matsubara": {"n": n, "m": 1}}
        hpcnrg.run(ATOM | tables, root / name)
    return root


@pytest.fixture
def export(results, tmp_path):
    def export(name, format, out="out"):
        outcome = call("export", results / name, "--format", format, "--out", tmp_path / out)
        assert outcome.code == 0, outcome
        return outcome.err

    return export


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("format", FORMATS)
def test_nothing_is_left_of_an_earlier_export(export, tmp_path, format):
    export("vertex", format)
    first = min((tmp_path / "out").iterdir())
    first.with_name(f"{first.name}.hpcnrg-{format}-0123abcd.tmp").write_text("of an export that was killed")
    assert not export("other", format)
    export("other", format, "fresh")
    assert contents(tmp_path / "out").keys() == contents(tmp_path / "fresh").keys()


@pytest.mark.parametrize("format", FORMATS)
def test_the_files_of_the_user_stay(export, tmp_path, format):
    out = tmp_path / "out"
    export("vertex", format)
    exported = contents(out)
    own = {f"U1_{name}": data for name, data in exported.items()}
    own |= {"matsubara_fit.dat": b"# mine\n1 2\n", "binary.dat": b"\xff\x00", "notes.0123abcd.tmp": b"", "a.h5": b"?"}
    for name, data in own.items():
        (out / name).write_bytes(data)
    shutil.copytree(out, out / "folder.dat")
    assert not export("other", format)
    assert own.items() < contents(out).items() and contents(out / "folder.dat") == own | exported


def test_files_without_a_mark_stay_and_are_named(export, tmp_path):
    """They are of an older hpcnrg, or of another program."""
    (out := tmp_path / "out").mkdir()
    with h5py.File(out / "2p-data.hdf5", "w") as file:
        file["worm-001/data"] = 1
    (out / "matsubara_F_up_dn.dat").write_text(f"# hpcnrg 0.1.0: {json.dumps({'model': {'U': 1}})}\n")
    before = contents(out)
    assert "2p-data.hdf5" in export("other", "adga") and "matsubara_F_up_dn.dat" in export("other", "text")
    assert before.items() < contents(out).items()


def test_other_formats_stay_and_are_named_if_their_calculation_differs(export, tmp_path):
    assert not export("vertex", "triqs") and not export("vertex", "adga")
    assert "triqs.h5" in export("other", "adga")
    assert set(contents(tmp_path / "out")) == {"triqs.h5", "1p-data.hdf5"}


def test_a_vertex_from_the_same_psfs_stays_if_the_new_propagator_covers_it(export, tmp_path):
    export("vertex", "adga")
    vertex = contents(tmp_path / "out")["2p-data.hdf5"]
    assert "same PSFs" in export("wider", "adga") and contents(tmp_path / "out")["2p-data.hdf5"] == vertex
    export("narrow", "adga")
    assert set(contents(tmp_path / "out")) == {"1p-data.hdf5"}


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_that_fails_halfway_changes_nothing(export, results, tmp_path, format):
    export("other", format)
    before, damaged = contents(tmp_path / "out"), shutil.copy(results / "vertex/result.h5", tmp_path / "result.h5")
    flip_a_bit_of_the_vertex(damaged)
    assert "is damaged" in call("export", damaged, "--format", format, "--out", tmp_path / "out").err
    assert contents(tmp_path / "out") == before
