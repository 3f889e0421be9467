import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmcma_daemon.errors import InputError
from lmcma_daemon.variables.vector_files import read_vector

X = [1.5, -2.25, 300.0]


@pytest.fixture
def read(tmp_path):
    def read(content, dimension=None):
        path = tmp_path / "x.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_vector(path, dimension).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2.25\n300",
        "1.5,-2.25,300\n",
        "[1.5, -2.25, 300]",
        "[ 1.5  -2.25  300. ]",
        "1.5\t-2.25\t300\t\n",
        "1,5;-2,25;300\r\n",
        "1,5 -2,25 300",
        "1,5\r-2,25\r300\r",
        '"1,5","-2,25","300"',
        "1.5,\n-2.25,\n300,\n,\n",
        ",1.5\n,-2.25\n,300\n",
        "Start of run 3\n=====\n\nx0\n# note\n1.5 # first\n\n% more\n−2.25\n300\n",
        "sep=;\na;b;c\n1,5;-2,25;300\n",
        ",0\n0,1.5\n1,-2.25\n2,300.0\n",
        ";0\n0;1,5\n1;-2,25\n2;300,0\n",
        "0,1.5\n1,-2.25\n2,300.0\n",
        "0,1,2\n1.5,-2.25,300.0\n",
        ",0,1,2\n0,1.5,-2.25,300.0\n",
        ",a,b,c\n0,1.5,-2.25,300.0\n",
        '"","x"\n"1",1.5\n"2",-2.25\n"3",300\n',
        '"x"\n"1" 1.5\n"2" -2.25\n"3" 300\n',
        "name,value\nwing span,1.5\nx2,-2.25\nmass,300\n",
        ",0\na,1.5\nb,-2.25\nc,300\n",
        "x0,1.5,-2.25,300",
        'Start\n""\nx0\n１．５\n-2.25\n300\n',
        "Start,\n,\nname,value\na,1.5\nb,-2.25\nc,300\n",
        "index,0\n0,1.5\n1,-2.25\n2,300\n",
        "  0.15D+01 -2.25d0  0.3+003\n",
    ],
)
def test_text_as_people_save_it_gives_the_same_numbers(read, text):
    assert read(text) == X


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_usual_encoding_is_read(read, encoding):
    assert read("Größe\r\n1.5\r\n-2.25\r\n300\r\n".encode(encoding)) == X


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no row or column"),
        ("1.5,2.5\n3.5,4.5\n", "line 1.*several cells"),
        ("1,2,3\n4,5,6\n", "line 1.*several cells"),
        ("1.5\n2.5\nend\n", "line 3.*'end'"),
        ("1.5,2.5\nend\n", "line 2"),
        ("1.2.3\n2.5\n3.5\n", "line 1.*bad value"),
        ("NA\n2.5\n3.5\n", "line 1.*bad value"),
        ("x\n#DIV/0!\n3.5\n", "line 2"),
        ("1.5\n#N/A\n3.5\n", "line 2"),
        ('x\n1.5\n""\n3.5\n', "line 3.*missing"),
        ("1.5,,3.5\n", "line 1.*missing"),
        (",2.5,3.5\n", "line 1.*empty cell"),
        (",0\n0,1.5\n1,\n2,3.5\n", "line 3.*missing"),
        ("0,1.5\n2,2.5\n", "line 2.*index 1"),
        ("a,\nb,2.5\nc,3.5\n", "line 1"),
        ("name,value\na,n/a\nb,2.5\nc,3.5\n", "line 2"),
        ("a,#DIV/0!\nb,2.5\nc,3.5\n", "line 1"),
        ("a,1.5\nb,2.5\nTotal,4\n", "line 3.*sum"),
        ("x0\nabout 1.5\n2.5\n3.5\n", "line 2"),
        ("a,b,c\nn/a,2.5,3.5\n", "line 2.*n/a"),
        ("a,b,c\n1.5,2.5,\n", "line 2.*'c' is missing"),
        (",0\n0,\n1,\n", "line 2.*missing"),
        ("1,234\n5,678\n", "thousands"),
        ("1.234\n5,6\n", "line"),
        ("0,5\n1,7\n2,1\n", "line 1.*decimal comma"),
        ("1,5", "decimal comma"),
        ("0\n1.5\n2.5\n", "line 1.*pandas"),
        pytest.param("1" * 100_000, "no separator", id="endless"),
        (b"PK\x03\x04abc", "xlsx"),
        (b"\x80\x04K\x01.", "pickle"),
        (np.arange(4.0).tobytes(), "binary"),
    ],
)
def test_doubt_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"x.csv: .*{cause}"):
        read(content)


def test_a_header_or_the_dimension_settles_doubt(read):
    assert read(",0\n0,5\n1,7\n") == [5, 7]
    assert read("0\n1.5\n2.5\n", 2) == [1.5, 2.5]
    assert read("0\n1.5\n2.5\n", 3) == [0, 1.5, 2.5]
    assert (read("1,5", 1), read("1,5", 2)) == ([1.5], [1, 5])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from("\n,;\t "))
def test_exported_numbers_read_back_to_the_same_bits(tmp_path_factory, values, separator):
    path = tmp_path_factory.getbasetemp() / "exported.csv"
    path.write_text(separator.join(map(repr, values)) + "\n")
    assert read_vector(path).tobytes() == np.array(values).tobytes()


@pytest.mark.parametrize(
    ("separator", "cell"), [(",", '"{}"'), (", ", "{}"), (";", "{}"), ("  ", "{}")]
)
def test_a_long_row_under_a_long_header_is_read_whole(read, separator, cell):
    values = np.random.default_rng(1).normal(size=6000).tolist()
    cells = [cell.format(value) for value in values]
    if separator in ",;":
        cells = [text.replace(".", ",") for text in cells]
    header = separator.join(f"variable{i}" for i in range(len(values)))
    assert read(f"{header}\n{separator.join(cells)}") == values


@pytest.mark.parametrize("separator", ["\n", ","])
def test_reading_takes_little_more_memory_than_the_vector(tmp_path, separator):
    n = 40_000
    (tmp_path / "x.csv").write_text(separator.join(["0.12345678901234567"] * n))
    tracemalloc.start()
    try:
        assert read_vector(tmp_path / "x.csv").size == n
        assert tracemalloc.get_traced_memory()[1] < 8 * n + 700_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("dtype", "shape"), [("f4", (-1, 1)), (">f8", (1, -1)), ("i4", (-1,))])
def test_npy_of_any_real_type_is_read(tmp_path, dtype, shape):
    np.save(tmp_path / "x.npy", np.arange(70_000).astype(dtype).reshape(shape))
    result = read_vector(tmp_path / "x.npy")
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result, np.arange(70_000))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((2, 2)), "shape"),
        (np.ones(0), "shape"),
        (np.ones(2, complex), "complex"),
        (np.array([{}]), "Python objects"),
    ],
)
def test_npy_that_is_no_vector_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(InputError, match=cause):
        read_vector(tmp_path / "x.npy")


def test_npy_cut_anywhere_is_refused(tmp_path, read):
    np.save(tmp_path / "x.npy", np.ones(3))
    whole = (tmp_path / "x.npy").read_bytes()
    for length in range(6, len(whole), 5):
        with pytest.raises(InputError, match="cut short"):
            read(whole[:length])


def test_a_pipe_or_a_huge_file_is_refused_unread(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="ordinary file"):
        read_vector(tmp_path / "pipe")
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(33 * 2**30)
    with pytest.raises(InputError, match="32 GiB"):
        read_vector(tmp_path / "huge")
