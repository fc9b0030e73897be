import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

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
        ("# nothing", "no numbers"),
        ("\x80\x04\x95\x00", "neither text"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text)
