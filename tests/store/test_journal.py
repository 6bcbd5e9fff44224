"""A post-processing that is stopped, killed or damaged at any step ends in the result of an unbroken one."""

import shutil
import signal
from itertools import count

import numpy as np
import pytest

import hpcnrg
from hpcnrg import hdf5
from hpcnrg.correlators import evaluate
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.store import records
from hpcnrg.store.journal import Journal
from hpcnrg.store.records import Record
from tests.driver.test_restart import flip_a_bit, truncate
from tests.harness.commands import TINY, call, deviation, execute, on_ranks, settings, write_input

TOLERANCE = 1e-10  # sums in another order
ONE_STEP = ["--walltime", "0:00:00"]
NEVER_DUE = settings(checkpoint__interval=1e6)
# Away from half filling, with every formalism, on grids that are not symmetric.
EVERYTHING = """
model = { U = 0.5, eps_d = -0.15, T = 0.05 }
bath = { Delta = 0.1 }
nrg = { nz = 2, keep = 8, sites = 2 }
psf = { bins_per_decade = 1.5 }
matsubara = { n = [-1, 0, 2], m = [0, 1] }
keldysh = { nu = [-0.1, 0.2], omega = [0.0, 0.3] }
zero_temperature = { nu = [0.1], broadening = "lorentzian" }
spectral = { omega = [-0.1, 0.3] }
"""
LATTICE = """
model = { U = 1.0, T = 0.3 }
lattice = { kind = "bethe" }
dmft = { tolerance = 0.1 }
nrg = { nz = 1, keep = 8, sites = 2 }
psf = { bins_per_decade = 1.5 }
accuracy = { estimate = false }
vertex = { irreducible = true }
matsubara = { n = 1, m = [0, 1] }
susceptibility = { q = [[0], [0.5]], m = [0, 1], omega = [0.2] }
"""


class Killed(BaseException):
    pass


def steps(folder):
    return {Record.open(path).meta["step"]: path for path in sorted(folder.glob("post/*.h5"))}


def without_result(finished, out):
    (shutil.copytree(finished, out) / "result.h5").unlink()
    return out


@pytest.fixture
def post(tmp_path):
    def command(out, *options, text=TINY, ranks=1, name="post"):
        words = [name, write_input(tmp_path, text), "--out", out, "--no-plot", *NEVER_DUE, *options]
        return call(*words) if ranks == 1 else execute(*on_ranks(ranks), *words)

    return command


@pytest.fixture
def stop_after(monkeypatch):
    """Has every later job stop as soon as it has taken this many steps."""

    def arrange(limit):
        def step_done(self):
            self.taken = getattr(self, "taken", 0) + 1

        monkeypatch.setattr(StopRequest, "step_done", step_done)
        monkeypatch.setattr(StopRequest, "pending", lambda self, comm: getattr(self, "taken", 0) >= limit)

    return arrange


@pytest.fixture
def sums_done(monkeypatch):
    """Counts the units of work on 4p PSFs."""
    log, add = [], evaluate._FourPoint.add
    monkeypatch.setattr(evaluate._FourPoint, "add", lambda *given: log.append(1) or add(*given))
    return log


@pytest.fixture
def halfway(post, unbroken, tmp_path):
    """Stopped with finished sections, and inside the vertex."""
    out, keep = without_result(unbroken, tmp_path / "out"), Journal.keep

    def signal_in_the_vertex(self, name, *others, **notes):
        if name.startswith("4p") and any("G3" in step for step in self._unsaved):
            signal.raise_signal(signal.SIGUSR1)
        keep(self, name, *others, **notes)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Journal, "keep", signal_in_the_vertex)
        assert post(out).code == 75
    assert {"checks", "psfs", "matsubara"} < set(steps(out)) and not (out / "result.h5").exists()
    return out


@pytest.mark.parametrize("text", [EVERYTHING, LATTICE], ids=["formalisms", "ladders"])
@pytest.mark.slow
def test_short_jobs_finish_and_repeat_no_work(text, post, tmp_path, stop_after, sums_done, monkeypatch):
    monkeypatch.setattr("hpcnrg.vertex.parts.BATCH_POINTS", 1)
    assert post(tmp_path / "whole", text=text, name="run").code == 0
    out, unbroken_work = without_result(tmp_path / "whole", tmp_path / "out"), len(sums_done)
    stop_after(unbroken_work // 9)
    codes = [post(out, text=text).code]
    while codes[-1] == 75 and len(codes) < 40:
        codes.append(post(out, text=text).code)
    assert codes[-1] == 0 and len(codes) > 8 and len(sums_done) <= 2 * unbroken_work
    assert deviation(out, tmp_path / "whole") < TOLERANCE
    assert hpcnrg.load(out).warnings == hpcnrg.load(tmp_path / "whole").warnings
    assert not (out / "post").exists()


def test_a_job_without_any_time_takes_a_step_on_any_number_of_ranks(post, halfway, unbroken):
    def units_done():
        (path,) = (path for name, path in steps(halfway).items() if name.startswith("4p"))
        return Record.open(path).pieces["units done"][2][0]

    history = [units_done()]
    for ranks in (3, 1):
        assert post(halfway, *ONE_STEP, ranks=ranks, name="run").code == 75
        history.append(units_done())
    assert np.diff(history).min() > 0
    outcome = post(halfway, ranks=2)
    assert outcome.code == 0 and "Resuming the post-processing" in outcome.out
    assert deviation(halfway, unbroken) < TOLERANCE


def test_a_kill_loses_only_what_came_after_the_last_checkpoint(post, unbroken, tmp_path, monkeypatch):
    out, publish, calls = without_result(unbroken, tmp_path / "out"), hdf5.publish, count(1)

    def die_in_every_twelfth_write(*paths):
        if next(calls) % 12 == 0:
            raise Killed
        publish(*paths)

    monkeypatch.setattr("hpcnrg.store.journal._WORK_PER_SAVING", 0)
    monkeypatch.setattr(hdf5, "publish", die_in_every_twelfth_write)
    kills = 0
    while not (out / "result.h5").exists() and kills < 40:
        try:
            post(out, *settings(checkpoint__interval=0))
        except Killed:
            kills += 1
    assert kills > 1 and deviation(out, unbroken) < TOLERANCE


@pytest.mark.parametrize("damage", [truncate, flip_a_bit])
def test_damaged_steps_are_computed_again(post, halfway, unbroken, damage):
    victims = [path for name, path in steps(halfway).items() if name in ("psfs", "matsubara") or name.startswith("4p")]
    for path in victims:
        damage(path)
    outcome = post(halfway)
    assert outcome.code == 0 and len(victims) == 3 and all(f"{path} is damaged" in outcome.out for path in victims)
    assert deviation(halfway, unbroken) < TOLERANCE


def test_the_steps_of_another_input_are_not_used(post, halfway, unbroken, tmp_path):
    other = settings(matsubara__n=[0, 1, 2, 5])
    outcome = post(halfway, *other)
    assert outcome.code == 0 and "Resuming" not in outcome.out
    assert post(fresh := without_result(unbroken, tmp_path / "fresh"), *other).code == 0
    assert deviation(halfway, fresh) < TOLERANCE


def test_the_steps_of_other_psfs_are_not_used(post, halfway, unbroken):
    record = Record.open(next(halfway.glob("psf/*_4p_*")))
    records.write(record.path, record.meta, record.read(record.pieces))
    outcome = post(halfway)
    assert outcome.code == 0 and "Resuming" not in outcome.out
    assert deviation(halfway, unbroken) < TOLERANCE


def test_a_short_run_writes_no_checkpoint(post, unbroken, tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(records, "write", lambda path, *_: written.append(path))
    assert post(without_result(unbroken, tmp_path / "out")).code == 0 and not written


def test_leftovers_are_deleted_but_no_file_of_the_user(post, halfway):
    own = halfway / "post" / "step_one.h5"
    for path in (own, halfway / "result.h5.0badcafe.tmp", steps(halfway)["scan"].with_suffix(".h5.0badcafe.tmp")):
        path.write_text("not HDF5")
    assert post(halfway).code == 0
    assert [*halfway.glob("post/*"), *halfway.glob("*.tmp")] == [own]


def test_a_section_that_a_full_disk_has_swallowed_is_not_kept(post, unbroken, tmp_path, stop_after, monkeypatch):
    put = hpcnrg.store.result.ResultWriter.put

    def lose(self, path, values, axes=""):
        put(self, path, values, axes)
        if path == "observables/lowest_vertex_error":
            self._file[path][()] = 0.0
            stop_after(0)

    monkeypatch.setattr("hpcnrg.store.result.ResultWriter.put", lose)
    outcome = post(out := without_result(unbroken, tmp_path / "out"))
    assert outcome.code == 1 and "full disk" in outcome.err and "checks" not in steps(out)
