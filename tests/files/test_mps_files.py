"""MPS and AUX files: reading, writing and the command."""

import codecs
import gzip
import math
import subprocess
import sys

import pyomo.environ as pyo
import pytest

from attacks import close
from integer_leaders import Game, Shop
from pyomo_maximin import BilevelBlock, MaximinBlock, ModelError, from_mps, to_mps
from pyomo_maximin.__main__ import main
from pyomo_maximin._files import text
from reference import condition, game, solve

#: With 0 to 3 vans the follower packs nothing, {box}, {crate} and both. The leader pays 0, -4, 1, and cannot have 3.
MPS = """NAME depot
ROWS
 N cost
 L fleet
 L fits
COLUMNS
 m1 'MARKER' 'INTORG'
 vans cost 1 fleet 1
 vans fits -3
 crate cost -1 fits 5
 box cost -5 fits 2
 box fleet 1
 m2 'MARKER' 'INTEND'
RHS
 rhs fleet 3
BOUNDS
 UP bnd vans 3
ENDATA
"""
INDEX = "N 2\nM 1\nLC 1\nLC 2\nLR 1\nLO 9\nLO 2\nOS -1\n"
SECTIONS = "@NUMVARS\n2\n@NUMCONSTRS\n1\n@VARSBEGIN\ncrate -9\nbox -2.\n@VARSEND\n@CONSTRSBEGIN\nfits\n@CONSTRSEND\n"
DIALECTS = {
    "index": INDEX,
    "index, in another order": "N 2 M 1 LC 2 LC 1 LO -2 LO -9 LR 1",
    "names": "N 2\nM 1\nLC crate\nLC box\nLR fits\nLO -9\nLO -2\nOS 1\n",
    "sections": SECTIONS + "@NAME\nN vans, at most\n@MPS\nmissing.mps\n@LP\nmissing.lp\n",
    "sections that maximise": "@OBJSENSE\nMAX\n" + SECTIONS.replace("-", ""),
    "sections without ends": "N 2\nM 1\n@VARSBEGIN\ncrate 9\nbox 2\n@CONSTSBEGIN\nfits\nOS -1\n",
    "other spellings": "@NUMVARS 2 @NUMCONSTR 1 @OBJESENSE MAX @VARSBEGIN crate 9 box 2 @CONSTRBEGIN fits @CONSTREND",
    "lower case": SECTIONS.lower(),
}


@pytest.fixture
def files(tmp_path):
    def write(mps=MPS, aux=INDEX, names=("depot.mps", "depot.aux")):
        for name, content in zip(names, (mps, aux), strict=True):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return [str(tmp_path / name) for name in names]

    return write


def written(m):
    """All that the model says."""
    variables = [(v.name, v.bounds, v.is_integer()) for v in m.component_data_objects(pyo.Var)]
    goals = [(str(goal.expr), goal.sense) for goal in (m.objective, m.game.inner.objective)]
    return variables, [(row.name, str(row.expr)) for row in m.component_data_objects(pyo.Constraint)], goals


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_game(files, dialect):
    m = from_mps(*files(aux=DIALECTS[dialect]))
    assert condition(solve(m)) == "optimal" and pyo.value(m.objective) == -4
    assert [m.x["vans"].value, m.game.inner.y["crate"].value, m.game.inner.y["box"].value] == [1, 0, 1]
    assert (m.name, list(m.rows), list(m.game.inner.rows)) == ("depot", ["fleet"], ["fits"])


SAVED = {
    "byte-order mark": lambda s: codecs.BOM_UTF8 + s.encode(),
    "UTF-16": lambda s: s.encode("utf-16"),
    "UTF-16 without a mark": lambda s: s.encode("utf-16-be"),
    "UTF-32": lambda s: s.encode("utf-32"),
    "Windows": lambda s: s.replace("\n", "\r\n") + "\x1a",
    "doubled returns": lambda s: s.replace("\n", "\r\r\n"),
    "old Mac": lambda s: s.replace("\n", "\r"),
    "tabs and blank lines": lambda s: "\n" + s.replace(" ", "\t").replace("\n", " \n\n"),
    "no-break spaces": lambda s: s.replace(" ", "\xa0"),
    "no indent and no last line end": lambda s: s.replace("\n ", "\n").strip(),
    "lower-case keywords": str.lower,
    "gzip under any name": lambda s: gzip.compress(s.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(files, way):
    assert written(from_mps(*files(SAVED[way](MPS), SAVED[way](INDEX)))) == written(from_mps(*files()))


def test_a_legacy_code_page_is_read_with_a_warning(files, caplog):
    m = from_mps(*files(MPS.replace("box", "boîte").encode("cp1252"), SECTIONS.replace("box", "boîte")))
    assert "boîte" in m.game.inner.y and "Windows-1252" in caplog.text


def test_the_fixed_format_may_have_spaces_in_names(files):
    lines = [
        "ROWS",
        " N  COST",
        " L  MY ROW",
        "COLUMNS",
        "    MY X      COST      1.0            MY ROW    2.0",
        "    Y         MY ROW    3.0",
        "RHS",
        "              MY ROW    4.0",
        "ENDATA",
    ]
    m = from_mps(*files("\n".join(lines), "N 1 M 1 LC 1 LR 0 LO 1"))
    assert str(m.game.inner.rows["MY ROW"].expr) == "2.0*x[MY X] + 3.0*game.inner.y[Y]  <=  4.0"


def test_the_conventions_of_the_format(files):
    mps = """* A comment.
OBJSENSE
 MAX
ROWS
 N goal
 N spare
 E range
 G empty
COLUMNS
 m 'MARKER' 'INTORG'
 plain goal 1 spare 9
 open goal 2 range 1D1
 idle spare 1
 m 'MARKER' 'INTEND'
 RHS range 1
RHS
 r goal 5 spare 7
 r range 2
RANGES
 r range -1.5
BOUNDS
 LO b open 1
 UP b RHS -2
ENDATA
"""
    m = from_mps(*files(mps, "N 1 M 1 LC 1 LR 0 LO 1"))
    row, y = m.game.inner.rows["range"], m.game.inner.y["open"]
    assert [v.bounds for v in (m.x["plain"], m.x["RHS"], y)] == [(0, 1), (None, -2), (1, None)]
    assert (row.lb, str(row.body), row.ub) == (0.5, "10.0*game.inner.y[open] + x[RHS]", 2)
    assert str(m.objective.expr) == "x[plain] + 2.0*game.inner.y[open] - 5.0" and not m.objective.is_minimizing()
    assert list(m.rows) == ["empty"] and m.x["idle"].value == 0


KNAPSACK = """ROWS
 N worth
 L room
COLUMNS
 m 'MARKER' 'INTORG'
 a worth -9 room 5
 b worth -7 room 4
 c worth -6 room 3
 m 'MARKER' 'INTEND'
RHS
 r room 8
ENDATA
"""
BLOCKING = "N 3 M 4 LC 3 LC 4 LC 5 LR 1 LR 2 LR 3 LR 4 LO -9 LO -7 LO -6 OS 1\nIC 3 IC 2 IC 2 IB 3"


def test_an_interdiction_file_is_a_zero_sum_game(files, capsys):
    """Blocking a, b or c leaves the follower 13, 15 or 9."""
    m = from_mps(*files(KNAPSACK, BLOCKING))
    assert condition(solve(m, tee=True)) == "optimal" and "bilevel problem" not in capsys.readouterr().out
    assert pyo.value(m.objective) == 9 and m.x.extract_values() == {"a": 0, "b": 0, "c": 1}


def test_a_follower_without_integers_is_an_lp(files):
    """One van carries the box, and a fifth of the crate."""
    mps = MPS.replace(" m2 'MARKER' 'INTEND'\n", "").replace(" crate", " m2 'MARKER' 'INTEND'\n crate")
    m = from_mps(*files(mps.replace("ENDATA", " UP bnd box 1\n UP bnd crate 1\nENDATA"), INDEX.replace("LO 9", "LO 1")))
    m.game.inner.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert condition(solve(m)) == "optimal" and pyo.value(m.objective) == close(-4.2)
    assert m.game.inner.dual[m.game.inner.rows["fits"]] == close(0.2)


@pytest.mark.parametrize("names", [("a.b.mps.gz", "a.b.aux"), ("A.MPS", "A.AUX"), ("a.mps", "a.txt"), ("a", "a.aux")])
def test_the_aux_file_is_found_beside_the_mps_file(files, names):
    assert list(from_mps(files(names=names)[0]).game.inner.y) == ["crate", "box"]


def test_a_missing_aux_file_is_named(files):
    with pytest.raises(FileNotFoundError, match=r"as a\.aux or a\.txt"):
        from_mps(files(names=("a.mps", "b.aux"))[0])


@pytest.mark.parametrize(
    ("aux", "fault"),
    [
        (INDEX.replace("N 2", "N 3"), "line 1: the follower is said to have 3 columns, but the file lists 2"),
        (INDEX.replace("M 1", "M 999999999999"), "line 2: .* 999999999999 rows"),
        (INDEX.replace("LO 2\n", ""), "line 1: .* 2 costs, but the file lists 1"),
        (INDEX.replace("N 2\n", ""), "line 1: .* number of the follower's columns"),
        (INDEX.replace("N 2", "N two"), "line 1: 'two' is not a count"),
        (INDEX.replace("LC 2", "LC 3"), "line 4: there is no column at '3'.* from 0 to 2"),
        (INDEX.replace("LR 1", "LR -1"), "line 5: there is no row at '-1'"),
        (INDEX.replace("LC 2", "LC 1"), "line 4: the column '1' is listed twice"),
        (INDEX.replace("LC 2", "LC box"), "line 3: .* cannot be mixed"),
        (INDEX.replace("LO 2", "LO 2,5"), "line 7: '2,5' is not a number"),
        (INDEX.replace("LO 2", "LO nan"), "line 7: 'nan' is not a number"),
        (INDEX.replace("LO 2", "LO 1e999"), "line 7: '1e999' is not finite"),
        (INDEX.replace("OS -1", "OS 0"), "line 8: '0' is no sense"),
        (INDEX.replace("OS -1", "OS"), "line 8: the file ends before 'OS' has its value"),
        (INDEX.replace("OS", "SO"), "line 8: 'SO' is not a keyword"),
        (INDEX + "OS 1", "line 9: OS is given a second time"),
        (INDEX + "LC 1\n" * 99, "line 13: there are more LC entries"),
        (INDEX + "IB 1", "line 9: an interdiction needs one IB, and an IC for each"),
        (SECTIONS.replace("box", "bag"), "line 7: the MPS file has no column named 'bag'"),
        (SECTIONS.replace("fits", "cost"), "line 10: the MPS file has no row named 'cost'"),
        (SECTIONS.replace(" -2.", ""), "line 7: 'box' has no cost"),
        (SECTIONS.replace("@VARSEND", "@VAREND"), "line 8: '@VAREND' is not a keyword"),
        (MPS, "line 1: .* Is this an MPS file"),
        ("", "line 1: the file does not give"),
    ],
)
def test_a_fault_in_the_aux_file_is_named_with_its_line(files, aux, fault):
    with pytest.raises(ModelError, match=rf"depot\.aux, {fault}"):
        from_mps(*files(aux=aux))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("fits 5", "fits 5,5", "line 10: '5,5' is not a number"),
        ("fits 5", "fit 5", "line 10: 'fit' is not among the ROWS"),
        ("fits 5", "fits", "line 10: a line of COLUMNS has"),
        ("box fleet", "box fits", "line 12: 'fits' gets a second value"),
        ("box fleet", "crate fleet", "line 12: the column 'crate' comes again"),
        ("L fits", "L fleet", "line 5: the row 'fleet' is declared twice"),
        ("L fits", "X fits", "line 5: 'X fits' is no row"),
        ("bnd vans", "bnd van", "line 17: 'van' is not among the COLUMNS"),
        ("UP bnd", "SC bnd", "line 17: 'SC' is not among the kinds of bound"),
        ("BOUNDS", " other fits 1\nBOUNDS", "line 16: 'other' begins a second set"),
        ("ENDATA", "QUADOBJ\n vans vans 1\nENDATA", "line 18: the section QUADOBJ is not supported"),
        ("ENDATA", "", "line 17: the file ends without ENDATA"),
        (MPS, INDEX, "line 1: 'N' stands where an MPS file has NAME or ROWS"),
    ],
)
def test_a_fault_in_the_mps_file_is_named_with_its_line(files, old, new, fault):
    with pytest.raises(ModelError, match=rf"depot\.mps, {fault}"):
        from_mps(*files(MPS.replace(old, new)))


@pytest.mark.parametrize(
    ("mps", "aux", "fault"),
    [
        (gzip.compress(MPS.encode())[:-20], INDEX, "damaged or cut short"),
        (b"PK\x03\x04", INDEX, "zip archive"),
        (b"\x7fELF\0\1", INDEX, "not a text file"),
        (MPS.replace("fits 5", "fits 1e16"), INDEX, "HiGHS says"),
        (KNAPSACK.replace("ENDATA", "BOUNDS\n PL b a\nENDATA"), BLOCKING, "'a' needs an upper bound"),
        (KNAPSACK, BLOCKING.replace("LC 3", "LC 0"), "no column at '0'.* from 3 to 5"),
    ],
    ids=range(6),
)
def test_other_files_that_are_refused(files, mps, aux, fault):
    with pytest.raises(ModelError, match=fault):
        from_mps(*files(mps, aux))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_the_limit_is_refused_packed_or_not(files, monkeypatch, pack):
    monkeypatch.setattr(text, "LARGEST_FILE", 10**6)
    assert len(from_mps(*files(pack(MPS.encode().ljust(10**6)))).x) == 1
    with pytest.raises(ModelError, match="more than 1 MB"):
        from_mps(*files(pack(MPS.encode().ljust(10**6 + 1))))


@pytest.mark.parametrize("seed", range(6))
def test_a_game_that_is_written_and_read_has_the_same_optimum(tmp_path, seed):
    options = [{"followers": 2, "scale": 1e4}, {"equations": 1, "data": "real"}, {"zero_sum": True}][seed % 3]
    game, path = Game(seed, continuous=seed % 2, **options), tmp_path / ("game.mps" + ".gz" * (seed > 3))
    original = game.model()
    original.goal.expr += 7
    to_mps(original, path)
    results, best = solve(m := from_mps(path)), game.optimum() + 7
    assert condition(results) == ("optimal" if math.isfinite(best) else "infeasible")
    assert not math.isfinite(best) or pyo.value(m.objective) == close(best)


def test_a_min_max_game_with_awkward_names_is_written_for_any_reader(tmp_path):
    """The follower takes the best of what is left of 4, 3 and 2, after one is blocked."""
    m, names = pyo.ConcreteModel(), {"a b": 4, "a_b": 3, "*\nENDATA": 2}
    m.game = MaximinBlock()
    x = m.game.x = pyo.Var(list(names), domain=pyo.Binary)
    f = m.game.inner
    m.game.one, f.y = pyo.Constraint(expr=sum(x.values()) <= 1), pyo.Var(list(names), bounds=(0, None))
    f.left = pyo.Constraint(list(names), rule=lambda f, k: f.y[k] <= 1 - x[k])
    f.one = pyo.Constraint(expr=sum(f.y.values()) <= 1)
    f.worth = pyo.Objective(expr=sum(worth * f.y[k] for k, worth in names.items()), sense=pyo.maximize)
    to_mps(m, tmp_path / "game.mps")
    assert condition(solve(back := from_mps(tmp_path / "game.mps"))) == "optimal"
    assert pyo.value(back.objective) == close(3) and back.objective.is_minimizing() and len(back.game.inner.y) == 3


def test_a_maximum_is_written_negated_since_mibs_always_minimises(files, tmp_path):
    m = from_mps(*files(MPS.replace("ROWS", "OBJSENSE MAX\nROWS"), SECTIONS))
    to_mps(m, path := tmp_path / "copy.mps")
    assert "OBJSENSE" not in path.read_text() and (tmp_path / "copy.aux").read_text().startswith("@NUMVARS\n2\n")
    assert sorted(written(from_mps(path))[0]) == sorted(written(m)[0]) and written(from_mps(path))[2] == written(m)[2]


def test_abs_is_written_as_a_column_above_its_pieces(tmp_path):
    """x = 3 lies 2 from the nearest y, and costs 0.5. The only other peak, x = -1, gives 1 - 1.5."""
    m = game(lambda x, y: abs(y[0] - x[0]), outer=lambda x: [abs(x[0] - 1) <= 2], x_bounds=(-5, 5))
    m.net = pyo.Objective(expr=m.game.inner.cost - abs(m.game.x[0] - 2) / 2, sense=pyo.maximize)
    to_mps(m, tmp_path / "game.mps")
    assert condition(solve(back := from_mps(tmp_path / "game.mps"))) == "optimal"
    assert (pyo.value(back.objective), back.x["game.x[0]"].value) == (close(1.5), close(3))


def priced():
    m = pyo.ConcreteModel()
    m.x, m.game = pyo.Var(), BilevelBlock()
    f = m.game.inner
    f.y = pyo.Var()
    f.row, f.cost = pyo.Constraint(expr=f.y >= m.x), pyo.Objective(expr=f.y)
    m.goal = pyo.Objective(expr=m.game.multiplier(f.row))
    return m


@pytest.mark.parametrize(
    ("build", "fault"),
    [
        (Shop(0).model, r"cost of game\[0\].inner.buy\[0\] depends on outer variables"),
        (Game(0, bilinear=True).model, r"inner.rows\[\d\] is not linear"),
        (lambda: game(lambda x, y: abs(x[0] * y[0] - 1)), "game.inner.cost is not linear"),
        (lambda: game(lambda x, y: x[0] * abs(y[0] - 1), x_bounds=(0, 1)), "cost of an abs, max or min depends"),
        (priced, "row_multiplier is a multiplier"),
    ],
)
def test_what_the_format_cannot_hold_is_refused_by_name(tmp_path, build, fault):
    with pytest.raises(ModelError, match=fault):
        to_mps(build(), tmp_path / "game.mps")
    assert list(tmp_path.iterdir()) == []


def test_the_command_solves_and_writes_the_solution(files, tmp_path):
    command = [sys.executable, "-m", "pyomo_maximin", files()[0], "--solution", str(tmp_path / "depot.sol"), "--log"]
    run = subprocess.run([*command, "--gap", "0", "--time-limit", "120"], capture_output=True, text=True, check=True)
    assert "status: optimal\nobjective: -4\nbound: -4\nfollower objective: 2\n" in run.stdout and "Outer:" in run.stdout
    lines = (tmp_path / "depot.sol").read_text().splitlines()
    assert lines[0] == "# status: optimal" and lines[-3:] == ["leader vans 1", "follower crate 0", "follower box 1"]


@pytest.mark.parametrize(
    ("mps", "options", "code", "words"),
    [
        (MPS.replace("rhs fleet 3", "rhs fleet -1"), [], 3, "status: infeasible"),
        (MPS.replace("RHS", " debt cost -1\nRHS"), [], 4, "status: unbounded"),
        (MPS, ["--time-limit", "1e-9"], 6, "status: maxTimeLimit"),
        (MPS, ["--gap", "-1"], 2, "gap"),
        (MPS, ["--solution", "no/such/folder"], 2, "no/such/folder"),
        (MPS.replace("fits 5", "fits five"), [], 2, "line 10"),
    ],
    ids=range(6),
)
def test_the_exit_codes(files, capsys, mps, options, code, words):
    assert main([*files(mps), *options]) == code
    assert words in capsys.readouterr()[code == 2]


def test_the_help_lists_the_exit_codes(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "3    infeasible" in capsys.readouterr().out
