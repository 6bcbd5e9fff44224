"""The rules of docs/architecture.md that import-linter cannot see, and its two worked examples, built from its text."""

import ast
import re
import shutil
import sys
from collections import Counter

import numpy as np
import pytest

import hpcnrg
from hpcnrg import constants
from hpcnrg.outputs import OUTPUTS
from tests.harness.commands import ROOT, execute
from tools.evidence.refit import fit

SOURCES = {path.relative_to(ROOT).as_posix(): path.read_text() for path in (ROOT / "hpcnrg").rglob("*.py")}
TABLES = {name: kind for name, kind in vars(constants).items() if name.endswith("Fit")}
ATOM = '[model]\nU = 1.0\neps_d = -0.3\nT = 0.2\n[bath]\nkind = "none"\n'


def test_no_two_classes_or_public_types_have_one_name():
    definitions = (re.findall(r"^(?:class )?([A-Z][a-z]\w*)(?: = |\(|:)", text, re.M) for text in SOURCES.values())
    counts = Counter(name for names in definitions for name in names)
    assert len(counts) > 150 and [name for name, count in counts.items() if count > 1] == ["Value"]  # a TypeVar


def test_no_floor_above_or_below_the_outputs_names_one():
    # These also name a shared table, the group of all checks, a kind of bath, and a stage of a run.
    names = {kind.name for kind in OUTPUTS} - {"lattice", "checks", "matsubara", "psfs"}
    for path, text in SOURCES.items():
        if path.split("/")[1] in ("driver", "post", "dmft", "cli", "config"):
            strings = {node.value for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant)}
            assert not strings & names, path


def test_only_the_list_of_models_and_the_old_formats_test_for_mahan():
    tests = [path for path, text in SOURCES.items() if re.search(r'''[=!]= "mahan"|"mahan":|in \("mahan"''', text)]
    assert sorted(tests) == ["hpcnrg/config/model.py", "hpcnrg/store/formats.py"]


@pytest.mark.parametrize("name", TABLES)
def test_each_fitted_constant_is_explained_and_used_and_has_its_command(name):
    table, users = TABLES[name], "".join(text for path, text in SOURCES.items() if path != "hpcnrg/constants.py")
    for constant in (key for key, value in vars(table).items() if isinstance(value, float)):
        assert re.search(rf"^    {constant} = \S+  # \w", SOURCES["hpcnrg/constants.py"], re.M)
        assert re.search(rf"({name}|\bfit)\.{constant}\b", users)
    command = re.match(r"tools/refit (\w+)", table.__doc__)[1]
    assert re.search(rf"def {command}\(\).*?\b{name}\b", (ROOT / "tools/evidence/refit.py").read_text(), re.S)


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """A copy of the package with the page's new file, and with the lines of its patches that begin with a plus."""
    folder, page = tmp_path_factory.mktemp("extended"), (ROOT / "docs/architecture.md").read_text()
    shutil.copytree(ROOT / "hpcnrg", folder / "hpcnrg")
    ((path, code),) = re.findall(r"`(hpcnrg/outputs/\w+.py)`:\n\n```python\n(.*?)```", page, re.S)
    (folder / path).write_text(code)
    for path, anchor, added in re.findall(r"^--- (\S+)\n (.*\n)((?:\+.*\n)+)", page, re.M):
        text = (folder / path).read_text()
        assert text.count(anchor) == 1
        (folder / path).write_text(text.replace(anchor, anchor + re.sub(r"^\+", "", added, flags=re.M)))
    return folder


def command(folder, *words):
    return execute(sys.executable, "-P", "-m", "hpcnrg", *words, env={"PYTHONPATH": str(folder)})


def test_the_worked_output_is_computed_summarized_drawn_and_exported(extended, tmp_path):
    (tmp_path / "atom.toml").write_text(ATOM + "[spin_time]\npoints = 5\n")
    outcome = command(extended, "run", tmp_path / "atom.toml", "--out", tmp_path / "out")
    single, double = 2 * np.exp(0.3 / 0.2), np.exp(-0.4 / 0.2)
    exact = single / (1 + single + double) / 4  # the atom's spin is conserved
    assert hpcnrg.load(tmp_path / "out")["spin_time/C"] == pytest.approx([exact] * 5, abs=1e-12)
    assert f"{exact:.4g}" in outcome.out and (tmp_path / "out/plots/spin_time.png").is_file()
    assert command(extended, "export", tmp_path / "out", "--format", "text").code == 0
    assert np.loadtxt(tmp_path / "out/text/spin_time_C.dat")[-1] == pytest.approx([1 / 0.2, exact])


def test_the_worked_model_is_the_anderson_model_with_its_field_turned(extended, tmp_path):
    (tmp_path / "atom.toml").write_text(ATOM)
    found = {}
    for kind in ("anderson", "transverse"):
        options = "--set", f"model.kind={kind}", "--set", "model.field=0.3", "--out", tmp_path / kind
        assert command(extended, "run", tmp_path / "atom.toml", *options).code == 0
        found[kind] = hpcnrg.load(tmp_path / kind)["observables"]
    assert found["transverse"]["double_occupancy"] == pytest.approx(found["anderson"]["double_occupancy"], abs=1e-12)
    assert found["transverse"]["n_up"] == pytest.approx(found["transverse"]["n_dn"], abs=1e-12)


def test_a_refit_finds_the_constant_that_the_cases_were_made_with():
    class Table:
        felt, idle = 2.0, 5.0

    cases = (lambda x=x: np.array([(Table.felt / 3.0) ** x]) for x in (1.0, 2.0, 3.0, 4.0))
    found = fit(Table, cases, lambda logarithms: np.mean(logarithms**2))
    assert found == pytest.approx({"felt": 3.0, "idle": 5.0}, rel=0.01) and Table.felt == 2.0  # 1 % for its inertia
