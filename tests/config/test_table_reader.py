"""Tables as people save them. Decimal text converts exactly, so comparisons need no tolerance."""

import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hpcnrg.config import columns
from hpcnrg.config.table import clean_table, read_table
from hpcnrg.config.text import read_text
from hpcnrg.errors import InputError

CLEAN = np.array([[-1.5, 0.0, 2.0], [0.25, 0.5, 0.001]])
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "Delta.dat"

    def write_and_read(content, column=None, convention="Delta"):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return np.array(read_table(path, column, convention))

    return write_and_read


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@seeded
@given(
    rows=st.dictionaries(st.floats(-1e3, 1e3), st.floats(1e-200, 1e3), min_size=2, max_size=8),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", " , ", ";", "; "]),
    header=st.sampled_from(["", "# ± µeV", "! 1 2", "nu,Delta", "Bath of iteration 7", "beta = 100"]),
    suffix=st.sampled_from(["", " ", " # 3", "!x"]),
    exponent=st.sampled_from("eEdD"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(ENCODINGS),
    order=st.sampled_from([1, -1]),
)
def test_the_way_a_table_is_saved_does_not_matter(
    read, rows, separator, header, suffix, exponent, newline, encoding, order
):
    truth = sorted(rows.items())
    lines = [separator.join(f"{x:.16e}".replace("e", exponent) for x in row) + suffix for row in truth]
    assert_array_equal(read(newline.join([header, *lines[::order]]).encode(encoding)).T, truth)


@seeded
@given(st.one_of(st.binary(max_size=60), st.text('0123456789.,;-+eDnaif*#"\t \n\n', max_size=60)))
def test_any_content_gives_a_valid_table_or_one_line(read, content):
    try:
        nu, delta = read(content)
    except InputError as error:
        assert str(error).startswith("bath.file") and len(str(error).splitlines()) == 1
    else:
        assert np.isfinite([nu, delta]).all() and (np.diff(nu) >= 0).all() and (delta >= 0).all()


@pytest.mark.parametrize(
    "content",
    [
        '"nu","Delta"\n"-1.5","0.25"\n"0","0.5"\n"2","1e-3"\n',
        "sep=;\nnu;Delta;\n-1,5;0,25;\n0;0,5;\n2;1,0E-3;\n;;\n",
        "-1,5\t0,25\n0\t0,5\n2\t0,001\n",
        ",nu,Delta\n,-1.5,.25\n,0.,.5\n,+2,1.0D-03\n",
        "*** Bath ***\n3 points from DMFT\n-----\n\u22121.5\u00a00.25\n0 0.5\n2 1.0-003\n\x1a",
        npy(CLEAN.T),
        npy(np.asfortranarray(CLEAN.T[::-1]).astype(">f8")),
    ],
    ids=["quoted", "semicolons", "decimal commas", "margin", "typography", "npy", "big-endian npy"],
)
def test_other_programs_output(read, content):
    assert_array_equal(read(content), CLEAN)


def test_columns_and_conventions(read):
    content = "-1 9 -0.5\n1 8 -0.25\n"
    assert_array_equal(read(content, 3, "Im")[1], [0.5, 0.25])
    assert_array_equal(read(content, 2, "Delta/pi")[1], [9 * np.pi, 8 * np.pi])


def test_a_step_keeps_its_sides_in_descending_order(read):
    assert_array_equal(read("1 2\n0 2\n0 1\n-1 1\n"), [[-1, 0, 0, 1], [1, 1, 2, 2]])


def test_round_off_below_zero_is_zero(read):
    assert_array_equal(read("-1 -1e-17\n0 1\n1 -3e-9\n")[1], [0, 1, 0])


REFUSED = [
    ("# a\n0 1 2\n1 1 2\n", "line 2 has 3 columns; set bath.column"),
    ("0 -1\n1 -2\n", 'line 1.*bath.convention = "Im"'),
    ("0 1\n1 -0.1\n2 1\n", "line 2.*negative beyond round-off"),
    ("0 1\n\n1 NaN\n", "line 3.*NaN"),
    ("nan 1\n0 1\n1 1\n", "line 1.*NaN"),
    ("0 1\n1 *******\n", "line 2.*NaN"),
    ("0 1\n1 1e999\n", "line 2.*infinite"),
    ("0 1\n1 1\n0 1\n1 1\n", "line 3.*sorted"),
    ("0 1\n1 1\n1 2\n1 3\n", "line 4.*more digits"),
    ("0 1\n1\n2 1\n", "line 2 has 1 column"),
    ("0 1\n1 1_0\n", "line 2.*not a real number"),
    ("0,1\n,1\n2,1\n", "line 2 has an empty cell"),
    ("0,1\n#N/A,1\n2,1\n", "line 2.*spreadsheet"),
    ("n/a,1\n0,1\n1,1\n", "line 1 could be a title or a damaged row"),
    ("about -1.5,1\n0,1\n1,1\n", "line 1.*correct 'about'"),
    ("1,000;1\n2,000;1\n", "line 1.*ambiguous"),
    (",nu,Delta\n0,-1,1\n1,1,1\n", "line 1.*row index"),
    ("0 0\n1 0\n", "no weight"),
    ("0 1\n", "at least two"),
    ("", "no rows"),
    (gzip.compress(b"0 1\n1 1\n", mtime=0), "not a text file"),
    (npy(CLEAN), "column_stack"),
    (npy(CLEAN.T * 1j), "complex"),
    (npy(CLEAN.T.astype(object)), "Python objects"),
    (npy(CLEAN.T)[:-5], "damaged"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_ambiguity_is_refused_with_the_line_and_the_remedy(read, content, message):
    with pytest.raises(InputError, match=f"^bath.file: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("column", "convention", "message"),
    [(1, "Delta", "bath.column"), (3, "Delta", "at most 2"), (2, "Re", "bath.convention"), (2, "Im", '"Delta"')],
)
def test_keys_that_do_not_fit_the_file(read, column, convention, message):
    with pytest.raises(InputError, match=message):
        read("0 1\n1 1\n", column, convention)


def test_row_limit(read):
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read("0 1\n" * (columns.MAX_ROWS * 11 // 10))


def test_arrays_get_the_same_treatment():
    assert_array_equal(clean_table([2, 0, -1.5], [-0.001, -0.5, -0.25], "Im", "bath"), CLEAN)
    for nu, values, message in [([0, 1], [1, np.nan], "index 1"), ([0, 1], [1], "shapes"), ([0], ["a"], "numbers")]:
        with pytest.raises(InputError, match=f"^bath.*{message}"):
            clean_table(nu, values, "Delta", "bath")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_is_decoded(tmp_path, encoding):
    (tmp_path / "in").write_bytes("U = 1\r\nT = 2 # µeV\r".encode(encoding))
    micro = "\ufffd" if encoding == "cp1252" else "µ"
    assert read_text(tmp_path / "in", "input", 100) == f"U = 1\nT = 2 # {micro}eV\n"


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing", "does not exist"), (".", "directory"), ("big", "limit"), ("x" * 999, "cannot be read")],
    ids=["missing", "directory", "too large", "unreadable"],
)
def test_file_that_cannot_be_read(tmp_path, name, message):
    (tmp_path / "big").write_text("x" * 101)
    with pytest.raises(InputError, match=f"^input: .*{message}"):
        read_text(tmp_path / name, "input", 100)
