import json
import tracemalloc

import pytest

from lmcma_daemon.errors import InputError
from lmcma_daemon.variables.vector_files import read_vector


@pytest.fixture
def read(tmp_path):
    def read(text, dimension=None):
        (tmp_path / "x.json").write_text(text)
        return read_vector(tmp_path / "x.json", dimension).tolist()

    return read


def spellings(value):
    texts = [json.dumps(value, indent=indent) for indent in (None, 0, 2, "\t")]
    return [*texts, json.dumps(value, separators=(",", ":")), texts[0].replace("],", "],\n")]


@pytest.mark.parametrize("value", [[0, 1.5, 2.5], [[0, 1.5, 2.5]], [[0], [1.5], [2.5]]])
def test_one_row_or_column_is_read_at_any_indentation(read, value):
    for text in spellings(value):
        assert read(text) == [0, 1.5, 2.5]


@pytest.mark.parametrize(
    "value",
    [
        [[0.5, 1.5], 812.5],
        [812.5, [0.5, 1.5]],
        [[0.5, 1.5], [812.5]],
        [[0.5], [], [1.5]],
        [[], [0.5, 1.5]],
        [[0, 1], [1, 0]],
        [[[1], [2]], [[3], [4]]],
        {"weights": [0.5, 1.5], "score": 812.5},
    ],
)
def test_anything_else_is_refused_at_any_indentation(read, value):
    for text in spellings(value):
        with pytest.raises(InputError, match="not one row or column"):
            read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("((0.5, 1.5), 812.5)", "not one row"),
        ("array([[1., 2.],\n       [3., 4.]])", "not one row"),
        ("[[1. 0.] [0. 1.]]", "not one row"),
        ("[1,2]\n[3,4]", "not one row"),
        ("[1,2;3,4]", "not one row"),
        ("[1] 1.5 2.5", "not one row"),
        ("weights:\n- 0.5\n- 1.5\nscore: 812.5", "not one row"),
        ("x = [1, 2, 3]", "taken for a name"),
        ("x = [1,\n2,\n3]", "taken for a name"),
        ("[\n1.5,\n2.", "cut short"),
        ("x = [\n1.5,\n2.", "cut short"),
        ("x = [[1, 2],\n[3, 4]]", "not one row"),
    ],
)
def test_other_notations_are_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "x[0],1.5\nx[1],2",
        "[1,] 1.5\n[2,] 2",
        "(0, 1];1.5\n(1, 2];2",
        "in [0, 1)\n1.5 # [1, 2]\n2",
        "a[0],a[1]\n1.5,2",
        '[["a", 1.5],\n["b", 2]]',
        "x = [\n1.5\n2\n];",
        "[1,5; 2]",
    ],
)
def test_brackets_in_names_titles_and_comments_do_no_harm(read, text):
    assert read(text) == [1.5, 2]


def test_the_dimension_tells_decimal_commas_from_a_matrix(read):
    assert read("[1,5; 2,5]", 2) == [1.5, 2.5]


def test_a_long_list_is_checked_to_its_end_in_little_memory(tmp_path):
    n = 20_000
    (tmp_path / "x.json").write_text(json.dumps([[0.12345678901234567] * n, 812.5]))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="not one row"):
            read_vector(tmp_path / "x.json")
        assert tracemalloc.get_traced_memory()[1] < 8 * n + 700_000
    finally:
        tracemalloc.stop()
