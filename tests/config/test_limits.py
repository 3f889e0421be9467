import tomllib

import pytest

from lmcma_daemon import LMCMA, minimize
from lmcma_daemon.config import from_keywords, from_table, load, to_toml, with_sets
from lmcma_daemon.config.limits import parse_toml
from lmcma_daemon.config.settings import SECTION_OF
from lmcma_daemon.errors import InputError

START = '[problem]\nx0 = [1]\nsigma0 = 1\n[objective]\npython = "m.py:f"\n'
NESTINGS = {
    "lists": lambda depth: "{a=" + "[" * (depth - 1) + "]" * (depth - 1) + "}",
    "tables": lambda depth: "{a=" * depth + "1" + "}" * depth,
    "dots": lambda depth: "{a" + ".'a'" * (depth - 1) + "=1}",
}


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_nesting_works_up_to_the_limit_and_is_refused_beyond(tmp_path, nest):
    path = tmp_path / "c.toml"
    path.write_text(f"{START}args = {nest(100)}")
    config = load(path)
    assert from_table(tomllib.loads(to_toml(config))) == config
    for depth in (101, 250, 400, 5000):
        path.write_text(f"{START}args = {nest(depth)}")
        with pytest.raises(InputError, match="100 deep"):
            load(path)
        with pytest.raises(InputError, match="100 deep"):
            with_sets(config, [f"objective.args={nest(depth)}"])


def test_a_long_dotted_key_never_reaches_the_parser_but_dots_in_text_do():
    with pytest.raises(InputError, match="100 deep"):
        parse_toml("[a" + '."a"' * 200 + "]")
    dots = "a." * 200
    assert parse_toml(f'a = \'{dots}\' # {dots}\nb = """\n{dots}"""') == {"a": dots, "b": dots}


def test_every_keyword_refuses_a_cycle_and_a_huge_integer():
    ring = []
    ring += [ring, ring]
    for key in SECTION_OF:
        for value, limit in ((ring, "100 deep"), (10**5000, "digits"), ({"a": 10**5000}, "digits")):
            with pytest.raises(InputError, match=f"{key}: .*{limit}"):
                keywords = {key: value}
                in_a_dict = SECTION_OF[key] == "validation"
                from_keywords(**({"validation": keywords} if in_a_dict else keywords))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("objective.args.a=" + "9" * 5000, "digits"),
        ("objective.args.a=0x" + "f" * 5000, "digits"),
        ("objective.args" + ".a" * 5000 + "=1", "100 deep"),
        ("search.seed='1e-" + "9" * 30 + "'", "whole number"),
        ("objective.args.a=\udcff", "UTF-8"),
        ("objective.folder=" + "x" * 256, "255"),
    ],
    ids=range(6),
)
def test_a_set_over_a_limit_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        from_table({}, [text])


def test_a_name_that_is_not_utf8_is_read_but_never_stored(tmp_path):
    folder = tmp_path / "caf\udce9"
    folder.mkdir()
    (folder / "x.txt").write_text("1.5 2.5")
    (folder / "c.toml").write_text(START)
    assert LMCMA(folder / "x.txt", 1).dimension == 2
    for call in (
        lambda: load(folder / "c.toml"),
        lambda: LMCMA("\ud800", 1),
        lambda: LMCMA(folder / "x.txt", 1, directory=tmp_path / "run"),
    ):
        with pytest.raises(InputError, match="UTF-8"):
            call()
    assert not (tmp_path / "run").exists()


def test_a_huge_integer_may_be_an_argument_of_a_function(tmp_path):
    result = minimize(lambda x, _: x @ x, [1], args=(10**5000,), directory=tmp_path, maxiter=1)
    assert result.nit == 1
