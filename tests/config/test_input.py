"""Input files as people save them, and bad input."""

import codecs
import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcnrg
from hpcnrg import InputError
from hpcnrg.config.base import Span, Table
from hpcnrg.config.bath import BathTable, LeadTable
from hpcnrg.outputs import WholeInput, read_input
from tests.harness.commands import HPCNRG, ROOT, TINY, call, contents, execute, write_input

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

FULL = {
    "model": {"kind": "anderson", "U": 0.2, "eps_d": -0.05, "T": 1e-3},
    "bath": {"kind": "table", "file": "True 1d3 #.5", "convention": "Delta/pi"},
    "nrg": {"Lambda": 3, "keep_multiplets": 50, "symmetry": "su2"},
    "psf": {"bins_per_decade": 8, "binning": "nearest"},
    "matsubara": {"n": [3, -1], "m": 2},
    "keldysh": {"nu": {"min": 1e-3, "max": 1, "points": 5, "scale": "log"}, "reattach": False},
}
ENCODINGS = [
    *((b"", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "cp1252")),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]


def as_toml(tables, case=str):
    def value(key, item):
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{case(k)} = {value(k, v)}" for k, v in item.items()) + " }"
        return json.dumps(case(item) if isinstance(item, str) and key != "file" else item)

    lines = ["# \N{LATIN SMALL LETTER U WITH DIAERESIS}ber"]
    for name, table in tables.items():
        lines += [f"[{case(name)}]", *(f"{case(key)} = {value(key, item)}" for key, item in table.items()), ""]
    return "\n".join(lines)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("input") / "input.toml"


@seeded
@given(st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n", "\r"]), st.randoms(use_true_random=False))
def test_encoding_line_ends_and_letter_case_do_not_matter(path, encoding, line_end, random):
    def case(word):
        return random.choice([str, str.upper, str.lower, str.title])(word)

    path.write_bytes(encoding[0] + as_toml(FULL, case).replace("\n", line_end).encode(encoding[1]))
    found = read_input(path)[0]
    assert found == read_input(FULL)[0] and found.bath.file == "True 1d3 #.5"


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("false", "False"),
        (" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"),
        ("-0.05", "\N{MINUS SIGN}.05"),
        ("0.001", "1.D-03"),
        ("0.001", "1d-3"),
        ("max = 1", "max = 1."),
    ],
)
def test_values_copied_from_python_fortran_or_a_paper(path, clean, typed):
    assert clean in as_toml(FULL)
    path.write_text(as_toml(FULL).replace(clean, typed), "utf-8")
    assert read_input(path)[0] == read_input(FULL)[0]


def schema_tables():
    for name, field in WholeInput.model_fields.items():
        repeatable = {"bath": [BathTable], "lead": [LeadTable]}
        options = repeatable.get(name) or getattr(field.annotation, "__args__", [field.annotation])
        (table,) = (t for t in options if issubclass(t, Table))
        yield name, table


KEYS = [(name, key) for name, table in schema_tables() for key in table.model_fields]


@seeded
@given(st.sampled_from([(name, key) for name, key in KEYS if len(key) > 4]), st.data())
def test_a_misspelt_key_gets_its_suggestion(entry, data):
    name, key = entry
    i = data.draw(st.integers(0, len(key) - 2))
    typo = data.draw(st.sampled_from([key[:i] + key[i + 1 :], key[:i] + key[i + 1] + key[i] + key[i + 2 :], key + "z"]))
    if typo.lower() not in {other.lower() for table, other in KEYS if table == name}:
        with pytest.raises(InputError, match=rf"{name}\.{typo} is not a known key. Did you mean {name}\.{key}\?"):
            read_input({**FULL, name: {typo: 1}})


SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.dates() | st.sampled_from([10**400, 1])
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*Span.model_fields, "a\nb"]), inner),
    max_leaves=5,
)


@settings(seeded, max_examples=400)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_accepted_or_refused_in_one_line_that_names_its_table(entry, value):
    name, key = entry
    try:
        found = read_input({**FULL, name: {**FULL.get(name, {}), key: value}})[0]
    except InputError as error:
        assert name in str(error) and str(error).isprintable()
    else:
        json.dumps(found.model_dump(), allow_nan=False)


@seeded
@given(st.data())
def test_a_damaged_file_is_read_or_refused_in_one_line(path, data):
    text = as_toml(FULL).encode()
    start = data.draw(st.integers(0, len(text)))
    path.write_bytes(text[:start] + data.draw(st.binary(max_size=3)) + text[start + data.draw(st.integers(0, 9)) :])
    try:
        assert read_input(path)[0].temperature > 0
    except InputError as error:
        assert str(error).isprintable()


def test_overrides_and_numpy_values():
    found = read_input(FULL, ["MODEL.beta=100", "nrg.keep=70", "keldysh.nu.points=3", "vertex.estimator=Direct"])[0]
    assert (found.temperature, found.nrg.keep, found.nrg.keep_multiplets) == (0.01, 70, None)
    assert found.keldysh.nu == Span(min=1e-3, max=1, points=3, scale="log") and found.vertex.estimator == "direct"
    arrays = {**FULL, "matsubara": {"n": np.array([3, -1]), "m": np.int32(2)}}
    assert read_input(arrays)[0] == read_input(FULL)[0]


def test_the_docs_list_every_key():
    pages = ("input.md", "lattice.md", "scans.md", "dual_fermions.md", "devices.md")
    text = "".join((ROOT / "docs" / name).read_text() for name in pages)
    sections = {
        name: body
        for head, body in re.findall(r"\n## (.*)\n((?:(?!\n## )[\s\S])*)", text)
        for name in re.findall(r"\[(\w+)\]", head)
    }
    sections["lead"] += sections["bath"]
    assert [(name, key) for name, key in KEYS if f"`{key}`" not in sections[name]] == []


CORE_HOLE = ["model.kind=anderson-core-hole", "model.U_p=0.3"]
RIXS = ["rixs.omega_in=[0.1]", "rixs.omega_loss=[0.1]"]
# overrides of the tiny input -> the key, and the remedy
BAD = [
    (["nrg.kep=3"], r"nrg\.kep .* Did you mean nrg\.keep"),
    (["nrg.colour=3"], r"nrg\.colour .* Use one of: Lambda"),
    (["modle.U=3"], r"modle .* Did you mean model"),
    (["model.keep=3"], r"model\.keep .* under \[nrg\]"),
    (["model.Delta=3"], r"model\.Delta .* under \[bath\]"),
    (["nrg.T=3"], r"nrg\.T .* under \[model\]"),
    (["model.U"], r"table\.key=value"),
    (["model.U='0.5'"], r"model\.U must be a number.* without quotes"),
    (["model.U=true"], r"model\.U must be a number"),
    (["nrg.keep=1.5"], r"nrg\.keep must be an integer"),
    (["bath.kind=flat"], r"bath\.kind must be 'box'"),
    (["model.T=0"], r"model\.T must be greater than 0"),
    (["model.T=-1"], r"model\.T must be greater than 0"),
    (["model.T=1e-30"], r"model\.T .* Use at least"),
    (["model.beta=1e-320"], r"model\.beta must"),
    (["nrg.Lambda=1"], r"nrg\.Lambda must be greater than 1"),
    (["model.U=nan"], r"model\.U must be a finite number"),
    (["bath.Delta=inf"], r"bath\.Delta must be a finite number"),
    (["model.field=0.1", "nrg.symmetry=su2"], r"nrg\.symmetry .* model\.field .* Use"),
    (["nrg.keep=100000000", "nrg.sites=30"], r"nrg\.keep: .* memory .* Lower it"),
    (["matsubara.n=0"], r"matsubara\.n .* Use"),
    (["matsubara.n=500000"], r"matsubara\.n"),
    (["keldysh.nu=[]"], r"keldysh\.nu is empty\. Give"),
    (["keldysh.nu=[0.1, nan]"], r"keldysh\.nu\[1\] must be a finite number"),
    (["keldysh.nu=0.1"], r"keldysh\.nu must be a list"),
    (["keldysh.nu={min=-1, max=1, points=0}"], r"keldysh\.nu\.points must"),
    (["keldysh.nu={min=1, max=-1, points=3}"], r"keldysh\.nu: min must be below max"),
    (["keldysh.nu={min=-1, max=1, points=500000}"], r"keldysh\.nu"),
    (["spectral.omega={min=0, max=1, points=3, scale='log'}"], r"spectral\.omega: min must be positive"),
    (["keldysh.gamma=-0.1"], r"keldysh\.gamma must be greater than 0"),
    (["zero_temperature.sigma=-1"], r"zero_temperature\.sigma must be greater"),
    ([*RIXS, "rixs.Gamma_p=0.1"], r"\[rixs\] needs a core hole.* Use"),
    ([*CORE_HOLE, "keldysh.omega=[0]"], r"\[keldysh\] is not supported.* Remove"),
    ([*CORE_HOLE, *RIXS, "rixs.Gamma_p=-0.1"], r"rixs\.Gamma_p must be greater than or equal to 0"),
    ([*CORE_HOLE, *RIXS], r"rixs\.Gamma_p is missing"),
    (["model.U=0.6"], r"model\.U \(0\.5 there, 0\.6 now\).* Choose another --out"),
]
BAD_FILES = [
    (TINY.replace("U = 0.5", "U = 0,5"), r"not valid TOML.*line 3.*'U = 0,5'"),
    (TINY.replace("U = 0.5", "U = 0.5.1"), r"not valid TOML.*line 3"),
    (TINY.replace("U = 0.5", "U = 0.5\nu = 0.4"), r"model\.U is given twice"),
    (TINY.replace("T = 0.02", ""), r"model\.T is missing.* Add"),
    (TINY.replace("T = 0.02", "T = 0.02\nbeta = 50"), r"model\.T and model\.beta .* Remove one"),
    (TINY.replace("[model]", ""), r"U is not .* under \[model\]"),
    (TINY.replace("Delta = 0.1", 'kind = "table"\nfile = "absent.dat"'), r"bath\.file: .*absent\.dat' does not exist"),
    ("", r"model\.T is missing"),
    ("\0\1\2", r"not a text file"),
]


@pytest.fixture(scope="module")
def finished(unbroken, tmp_path_factory):
    return Path(shutil.copytree(unbroken, tmp_path_factory.mktemp("finished") / "out"))


def assert_refused(outcome, message):
    assert outcome.code == 2 and not outcome.out, outcome
    (line,) = outcome.err.splitlines()
    assert re.search(f"^hpcnrg: error: .*{message}", line), line


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [(TINY, *case) for case in BAD] + [(text, [], message) for text, message in BAD_FILES],
    ids=[" ".join(overrides) for overrides, _ in BAD] + [message for _, message in BAD_FILES],
)
def test_bad_input_is_refused_before_any_work(text, overrides, message, finished, tmp_path):
    before = contents(finished)
    options = [word for override in overrides for word in ("--set", override)]
    assert_refused(call("run", write_input(tmp_path, text), "--out", finished, *options), message)
    assert contents(finished) == before


def test_a_missing_input_ends_the_process_with_one_line_and_no_folder(tmp_path):
    assert_refused(execute(*HPCNRG, "run", "absent.toml", cwd=tmp_path), r"'absent\.toml' does not exist")
    assert not list(tmp_path.iterdir())


def test_post_says_which_psfs_it_lacks(finished, tmp_path):
    path, before = write_input(tmp_path), contents(finished)
    assert_refused(call("post", path, "--out", tmp_path / "new"), "all PSFs are missing. `hpcnrg run` will add them")
    outcome = call("post", path, "--out", finished, "--set", "vertex.estimator=symmetric")
    assert_refused(outcome, r"lacks PSFs .*3 of 4p\): z0_4p_.* `hpcnrg run` will add them")
    assert contents(finished) == before


def test_python_callers_get_an_input_error():
    with pytest.raises(InputError, match="must be a path or a dictionary"):
        hpcnrg.run(3)
    with pytest.raises(ValueError, match=r"model\.T must be greater than 0"):
        hpcnrg.run({**tomllib.loads(TINY), "model": {"U": 1, "T": 0}})
