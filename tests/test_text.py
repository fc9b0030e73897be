import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tlambda._files import text_stream, text_values
from tlambda._files.source import open_source
from tlambda._files.variable import FileError


@pytest.fixture
def read(tmp_path):
    def read(content, decimal=None, picks=""):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_source(f"{tmp_path}/t:{picks}", decimal).read()

    return read


finite = st.floats(allow_nan=False, allow_infinity=False)
tables = arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 4)), elements=finite)
encodings = st.sampled_from(
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
dialects = st.sampled_from(
    [
        (",", "."),
        (", ", "."),
        (";", "."),
        (";", ","),
        ("\t", "."),
        ("\t", ","),
        ("  ", "."),
        (" ", ","),
    ]
)


@given(tables, dialects, encodings, st.sampled_from(["\n", "\r\n", "\r"]), st.data())
def test_every_way_of_saving_gives_the_same_numbers(read, table, dialect, encoding, end, data):
    delimiter, mark = dialect
    exponent, quote = data.draw(st.sampled_from("eED")), data.draw(st.sampled_from(["", '"']))
    lines = [
        delimiter.join(
            quote + f"{v:.17e}".replace(".", mark).replace("e", exponent) + quote for v in row
        )
        + data.draw(st.sampled_from(["", " ", "  # note, 1", end, end + "% étape 2"]))
        for row in table
    ]
    names = delimiter.join(f"µ{i}" for i in range(table.shape[1]))
    above = data.draw(
        st.sampled_from([[], [names], ["Scan 12, café; day 2", "", names], ["# 1 2"]])
    )
    raw = end.join(above + lines).encode(encoding)
    needs_telling = mark == "," and table.shape[1] == 1
    assert np.array_equal(read(raw, "comma" if needs_telling else None), table)


@given(
    arrays(complex, (3, 2), elements=st.complex_numbers(allow_nan=False, allow_infinity=False)),
    st.data(),
)
def test_complex_numbers(read, table, data):
    form = data.draw(st.sampled_from(["{}{}{}i", "({}{}{}j)", "{} {} {}i", "({}, {}{})"]))
    delimiter = data.draw(st.sampled_from([",", ";", "\t", "   "]))
    text = "\n".join(
        delimiter.join(
            form.format(f"{v.real:.17e}", "+-"[int(v.imag < 0)], f"{abs(v.imag):.17e}") for v in row
        )
        for row in table
    )
    assert np.array_equal(read(text), table)


@given(
    st.one_of(
        st.binary(max_size=60),
        st.text('0123456789,.;\t \n"-+eij#%()x', max_size=40).map(str.encode),
    )
)
def test_anything_gives_a_table_or_a_message(read, raw):
    try:
        values = read(raw)
    except FileError:
        return
    assert values.ndim == 2
    assert values.dtype.kind in "fc"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0,1\n0,1,1", [[1, 0, 1], [0, 1, 1]]),
        ("TRUE;FALSE;\nFALSE;TRUE;\n;;", [[1, 0], [0, 1]]),
        ("1,5\n2,05", [[1.5], [2.05]]),
        ("re,im\n1,5\n2,5", [[1, 5], [2, 5]]),
        ("sep=;\n1,5;2", [[1.5, 2]]),
        ('"1,5","2"', [[1.5, 2]]),
        ("Title,,\n,1.5,2\n,3,4", [[1.5, 2], [3, 4]]),
        ("1D-3 \u22122.\n.5 1+-2j", [[1e-3, -2], [0.5, 1 - 2j]]),
        ("1.5 2.5;\n3 4;", [[1.5, 2.5], [3, 4]]),
        ("1 2 % 1st\n3 4% two\n5 6// three\n7 8 ! 4", [[1, 2], [3, 4], [5, 6], [7, 8]]),
        ("1,5;\n2,05;", [[1.5], [2.05]]),
        ("1.5 +2.5i\n3 -4i", [[1.5 + 2.5j], [3 - 4j]]),
        ("All samples, 2024\n1.5,2", [[1.5, 2]]),
        ("Scan 12\n1 2", [[1, 2]]),
        ("2j\n-i\n12i", [[2j], [-1j], [12j]]),
        ("1.5 + 2.0im\t3.0 - 1.0e-5im", [[1.5 + 2j, 3 - 1e-5j]]),
        ("1.5f0 - 2.0f-1im\n1 + 0im", [[1.5 - 0.2j], [1]]),
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4', [[1.5, 2], [3, 4]]),
        ("V1 V2\n1 1.5 2\n2 3 4", [[1.5, 2], [3, 4]]),
        (",0,1,2,\n0,1.5,2,3,\n1,4,5,6,", [[1.5, 2, 3], [4, 5, 6]]),
        ('"","x"\n"1",1+2i\n"2",3-4i', [[1 + 2j], [3 - 4j]]),
        ('"";"a";"b"\n"1";1,5;2\n"2";3;4', [[1.5, 2], [3, 4]]),
        ('"1",1.5,2\n"2",3,4', [[1.5, 2], [3, 4]]),
        (" \tX0\tX1\n1\t7\t8\n2\t9\t6", [[7, 8], [9, 6]]),
        ("gene,a,b\nTP53,1.5,2\nBRCA 1,3,4", [[1.5, 2], [3, 4]]),
        ("b,a,\n1.5,2,0\n3,4,1", [[1.5, 2], [3, 4]]),
        (";Title\n7;2\n3;4", [[7, 2], [3, 4]]),
        ("0,1\n1,1\n1,0,", [[0, 1], [1, 1], [1, 0]]),
    ],
)
def test_particular_files(read, text, expected):
    assert read(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,5", "line 1.*decimal comma, or two"),
        ("1,234;2\n5,678;3", "line 1.*thousands"),
        ("1.234;2\n5.678;3", "line 1.*thousands"),
        ("1.5;2\n3,5;4", "line 2.*decimal comma.*line 1"),
        ("1.5,2,3\n4,,6", "line 2, column 2: the cell is empty"),
        ("1\t2\t3\n4\t\t6", "line 2, column 2: the cell is empty"),
        ("\t2\t3\n4\t5\t6", "line 1, column 1: the cell is empty"),
        ("1.5,2\n\n3,", "line 3, column 2: the cell is empty"),
        ("1 2\n3", "line 2 has 1 cell"),
        ("1.5x,2\n3.5,4", "line 1: '1.5x' is not a number"),
        ("NA\n1\n2", "line 1: 'NA' is not a number"),
        ("1\n#N/A\n2", "line 2, column 1: '#N/A' is not"),
        ("1\n5%", "line 2, column 1: '5%' is not"),
        ("1\n1_0", "line 2"),
        ("1\ntotal\n", "line 2"),
        ("1.5,2.5,first\n3.5,4.5", "line 1: 'first' is not"),
        ("re,im\nabout 1.5,2.25\n3.5,4.5", "line 2: 'about 1.5' is not"),
        ("b =\n 1.0e+03 *\n 1.25\n", r"line 2: '\*' is not"),
        ("1,5;\n2,5;", "line 1.*decimal comma, or two"),
        ("1.5\n-1.#IND", "line 2"),
        ("#NV;#NV\n1,5;2,5", "line 1"),
        ("1\n#DIV/0!", "line 2"),
        ("2,3.5\n(3.125),1", "line 2"),
        ("re,im\n1.5,\n2.5,", "line 2, column 2: the cell is empty"),
        ("oops,1\n0,1\n1,0,", "line 1: 'oops'"),
        ("a,b,c\n,1,2\n,3,4", "line 2, column 1: the cell is empty"),
        (",a,b\n0,1.5,\n1,2.5,", "line 2, column 3: the cell is empty"),
        ("1.5,a\n2.5,b", "line 1, column 2: 'a' is not a number.*pick"),
        ("1.5x,2\n3.5x,4", "line 1, column 1: '1.5x' is not"),
        (",0,1,2\n0,5,6,7\n,0,1,2\n0,7,8,9", "line 3.*second header"),
        ("gene,a,b\nTP53,,\nKRAS,1.5,2\nMYC,3,4", "line 2, column 2: the value is missing"),
        ("x,0,1,1", "line 1, column 1: 'x' is not"),
        ("0,1.5,7\n1,2.5,7\n2,0.5,7\n3,1,7", "--index-column yes"),
        ("1\xa0234,5 2,5\n1,5 2,5", "line 1"),
        ("# nothing", "no numbers"),
        ("\x80\x04\x95\x00", "neither text"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text)


INDEXES = {
    "counting": lambda frame: frame,
    "shuffled": lambda frame: frame.set_axis([7, 2, 9, 4, 5]),
    "words": lambda frame: frame.set_axis(["a", "b c", "d", "e,f", "g"]),
    "dates": lambda frame: frame.set_axis(pd.date_range("2024-01-01", periods=5)),
    "named": lambda frame: frame.rename_axis("index"),
    "saved twice": lambda frame: frame.reset_index(names="Unnamed: 0"),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("names", [None, list("wxyz")])
@pytest.mark.parametrize("style", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
def test_tables_from_pandas(read, rng, index, names, style):
    for values in (rng.standard_normal((5, 4)), rng.integers(5, 99, (5, 4))):
        frame = pd.DataFrame(values, columns=names)
        assert np.array_equal(read(INDEXES[index](frame).to_csv(**style)), values)
        assert np.array_equal(read(frame.to_csv(index=False, **style)), values)


def test_other_shapes_from_pandas(read):
    values = np.arange(20).reshape(5, 4) ** 2 + 0.5
    frame = pd.DataFrame(values)
    for text in (
        frame.to_string(),
        frame.to_csv(index_label=False),
        frame.to_csv(sep=" "),
        frame.set_axis([400.5, 410, 415, 430], axis=1).to_csv(),
    ):
        assert np.array_equal(read(text), values)
    assert np.array_equal(read(frame[0].to_csv()), values[:, :1])
    assert np.array_equal(read((frame[0] * 1j).to_csv()), values[:, :1] * 1j)
    assert np.array_equal(read((frame[0] > 9).to_csv(index=False)), values[:, :1] > 9)


TABLE = ",when,re,im,note\n0,12:00,1.5,2,NA\n1,12:05,3,4,7\n"


@pytest.mark.parametrize(
    ("text", "picks", "expected"),
    [
        (TABLE, "re,im", [[1.5, 2], [3, 4]]),
        (TABLE, "im, re", [[2, 1.5], [4, 3]]),
        (TABLE, "3-4", [[1.5, 2], [3, 4]]),
        (TABLE, "1,im", [[0, 2], [1, 4]]),
        ("1 2 NA\n4 5 6", "1-2", [[1, 2], [4, 5]]),
        ("# t a b\n1 2 3\n4 5 6", "b", [[3], [6]]),
        ("1 2 3\n4 5 6", "2-", [[2, 3], [5, 6]]),
        ("day;µ, in V\n01.02.2024;1,5\n02.02.2024;2", "µ, in V", [[1.5], [2]]),
    ],
)
def test_picking_columns(read, text, picks, expected):
    assert read(text, picks=picks).tolist() == expected


@pytest.mark.parametrize(
    ("text", "picks", "message"),
    [
        (TABLE, "real", "no column 'real'.*'when', 're', 'im'"),
        ("1 2\n3 4", "0", "count from 1.*it has 2"),
        ("a,a\n1.5,2", "a", "several columns"),
        ("NA 2 x\n4 5 6", "1-2", "line 1: 'NA' is not"),
        ("a b c\n1 2 3\n4 6", "a,b", "line 3 has 2 cell"),
    ],
)
def test_a_bad_pick(read, text, picks, message):
    with pytest.raises(FileError, match=message):
        read(text, picks=picks)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_text(read, packer):
    packed = packer.compress("a,b\r\n1.5,2\r\n".encode("utf-16"))
    assert read(packed).tolist() == [[1.5, 2]]
    with pytest.raises(FileError, match="cut short"):
        read(packed[:-6])


CELLS = ["1", "-2.5", "3,5", "1e3", "2D1", "nan", "1+2i", "(1-2j)", "1 + 2im", "True", '"4"', "x"]
CELLS += ["", "(1.5)", "1,", "# a", '"', "1\xa02", "-true", "5%"]


@given(st.sampled_from(",;\t "), st.booleans(), st.data())
def test_numpys_parser_and_the_cell_by_cell_one_agree(read, delimiter, has_labels, data):
    cells = st.sampled_from(data.draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)))
    rows = data.draw(st.lists(st.lists(cells, min_size=2, max_size=2), max_size=3))
    rows = [["10", "20"]] * 3 + rows
    text = "\n".join(delimiter.join(["label"] * has_labels + row) for row in rows)

    def outcome():
        try:
            return repr(read(text, "point" if delimiter == "," else None).tolist())
        except FileError as error:
            return str(error)

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_values, "at_once", lambda *_: None)
        assert outcome() == fast


@pytest.mark.parametrize(
    ("first", "last", "outcome"),
    [
        ("1.5,2", "3,4+1j", [3, 4 + 1j]),
        ("0,0", "1.5,2.5", [1.5, 2.5]),
        ("1;2", "1,5;2", [1.5, 2]),
        ("1.5,2", "3", "line 302 has 1 cell"),
        ("1.5,2", "3,4,5", "line 302 has 3 cell"),
        ("1.5,2,", "3,4,5", "line 302 has 3 cell"),
        ("1.5;2", "3,5;4", "line 302.*decimal comma.*line 2"),
        ("1.5 2", "3 x", "line 302, column 2"),
    ],
)
def test_what_only_a_late_block_shows(read, monkeypatch, first, last, outcome):
    monkeypatch.setattr(text_stream, "_BLOCK", 64)
    text = "# title\n" + f"{first}\n" * 300 + last
    if isinstance(outcome, str):
        with pytest.raises(FileError, match=outcome):
            read(text)
    else:
        values = read(text)
        assert (len(values), values[-1].tolist()) == (301, outcome)
        assert (values[:-1] == values[0]).all()


@pytest.mark.parametrize(
    "row", ["1", "1.5,2", "1,5;2", "a,1.5,2,", "(1+2j)", "1 + 2im", "True,False"]
)
def test_ordinary_text_is_never_read_cell_by_cell(read, monkeypatch, row):
    monkeypatch.setattr(text_values, "cell_by_cell", None)
    assert len(read(f"{row}\n" * 500)) == 500


def test_reading_takes_little_more_memory_than_the_numbers(read):
    text = b"1.250000000000000000e+00\n" * 200_000
    tracemalloc.start()
    values = read(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * values.nbytes


def test_running_out_of_memory_says_so(read, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(text_values, "at_once", fail)
    with pytest.raises(FileError, match="not enough memory"):
        read("1 2")


@given(
    arrays(float, 30, elements=st.floats(0.1, 1e3) | st.floats(-1e3, -0.1), unique=True),
    st.sampled_from(["%.3f", "%.6f", "%.4e", "%.5g", "%.9g", "%.12E"]),
)
def test_rounding_bounds_the_error_closely(tmp_path, values, form):
    values = values * np.pi
    np.savetxt(tmp_path / "t", values, form)
    source = open_source(str(tmp_path / "t"))
    errors, bounds = np.abs(source.read()[:, 0] - values), source.rounding(source.read())[:, 0]
    assert (errors <= bounds * 1.01).all()
    assert np.linalg.norm(bounds) < 100 * np.linalg.norm(errors)


@pytest.mark.parametrize(
    ("text", "bound"),
    [
        ("1.260000\n12.5", 5e-7),
        ("1,260;2\n0,125;3", 5e-4),
        ("1.23E+05\n4.5E+05", 500),
        ("1.26+2.50j", np.hypot(0.005, 0.005)),
        ("1.25\n" * 300 + "1.2345678", 5e-8),
        ("1.25\n" * 300 + f"{np.pi}", 0),
        ("1014\n-2391", 0),
        ("1.0000\n-1.0000", 0),
        ("0.15\n1.5", 0),
        ("10.125\n1.5", 0),
        ("1.260000000000000009e+00", 0),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_the_precision_that_a_text_shows(tmp_path, text, bound):
    (tmp_path / "t").write_text(text)
    source = open_source(str(tmp_path / "t"))
    assert source.rounding(source.read())[0, 0] == pytest.approx(bound, rel=1e-9, abs=0)
