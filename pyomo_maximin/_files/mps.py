"""Read an MPS file through HiGHS, once its lines have been checked.

HiGHS takes "1,5" for 1 and skips a name that it does not know. Each would change the problem, so each is an error here.
"""

from pathlib import Path

import numpy as np

from pyomo_maximin._engines.highs.mps import Table, parse_mps
from pyomo_maximin._errors import LOGGER, ModelError
from pyomo_maximin._files.text import TextFile, Word

#: MibS always minimises. So a maximum is written negated, under this comment, and turned back when it is read.
NEGATED = "* The leader maximises minus this objective."

SECTIONS = {"NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_OTHER_SECTIONS = {"QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "OBJNAME"}
_WITH_VALUE, _WITHOUT_VALUE = {"UP", "LO", "FX", "LI", "UI"}, {"FR", "MI", "PL", "BV"}
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False, "MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
#: The fields of the fixed format, in which a name may hold spaces.
_FIELDS = slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61)


def read_mps(path: Path) -> tuple[Table, str]:
    """The problem in the file, and its name."""
    lines = _Lines(TextFile(path))
    table, complaints = parse_mps("\n".join([*lines.clean, ""]))
    if table is None:
        raise ModelError(f"{path} cannot be read as it stands. HiGHS says: {' '.join(complaints[:3])}")
    for complaint in (complaint for complaint in complaints if "|value|" in complaint):
        LOGGER.warning(f"{path} has entries too small for HiGHS, which says: {complaint}")
    rows, columns = [name for name in lines.rows if name not in lines.free_rows], list(lines.columns)
    if (len(rows), len(columns)) != table.matrix.shape:
        raise ModelError(f"{path} has {len(rows)} rows and {len(columns)} columns, but HiGHS reads other numbers.")
    # As in MibS, a negative upper bound lifts the default lower bound of 0.
    lifted = (table.upper < 0) & np.array([name not in lines.bounded_below for name in columns], bool)
    sign = -1.0 if lines.negated else 1.0
    table = table._replace(
        columns=columns,
        rows=rows,
        cost=sign * table.cost + 0.0,
        constant=sign * table.constant,
        maximise=lines.maximise != lines.negated,
        lower=np.where(lifted, -np.inf, table.lower),
    )
    return table, lines.name


class _Lines:
    """Checks each line, and writes it out in free format with short names, which leave HiGHS nothing to guess."""

    def __init__(self, file: TextFile) -> None:
        self._file = file
        #: The lines for HiGHS.
        self.clean = ["NAME"]
        self.name = ""
        #: Whether OBJSENSE says MAX, and whether the file has the comment `NEGATED`.
        self.maximise = self.negated = False
        #: Each name in the file, with the one that HiGHS gets.
        self.rows: dict[str, str] = {}
        self.columns: dict[str, str] = {}
        #: The N rows, and the columns that were given a lower bound.
        self.free_rows: set[str] = set()
        self.bounded_below: set[str] = set()
        #: The first N row, the present section and the present column.
        self._objective = self._section = self._column = ""
        #: Whether a name with a space has shown that the file is in fixed format.
        self._fixed = False
        #: The name of the one set in each of RHS, RANGES and BOUNDS.
        self._sets: dict[str, str] = {}
        #: What the present column or section has given a value, so that a second value is noticed.
        self._given: set[tuple[str, str]] = set()
        self._read_all()

    def _read_all(self) -> None:
        for line in self._file.lines():
            self._line, words = line, line.text.split()
            if words[0].startswith("*"):
                self.negated |= line.text.strip() == NEGATED
            elif not self._open_section(words):
                self._read_data(self._fields() if self._fixed else words)
            elif self._section == "ENDATA":
                return
        end = len(self._file.text.rstrip())
        raise self._file.error(end, "the file ends without ENDATA. It may have been cut short.")

    def _error(self, fault: str) -> ModelError:
        return self._file.error(self._line.position, fault)

    def _word(self, text: str) -> Word:
        return Word(text, self._line.position)

    def _open_section(self, words: list[str]) -> bool:
        """Begin a section if the line is a heading, and return whether it is. A row or column may have such a name."""
        key, in_data = words[0].upper(), self._section not in ("", "NAME", "OBJSENSE")
        if key in _OTHER_SECTIONS and (len(words) == 1 or (len(words) == 2 and not self._line.text[0].isspace())):
            raise self._error(f"the section {key} is not supported. The format's problems are linear.")
        heading_words = 2 if key == "OBJSENSE" and words[-1].upper() in _SENSES else 1
        if key not in SECTIONS or (in_data and len(words) > heading_words):
            return False
        self._section, self._given = key, set()
        if key == "NAME":
            self.name = " ".join(words[1:])
        elif key != "OBJSENSE":
            self.clean.append(key)
        elif words[1:]:
            self._read_data(words[1:])
        return True

    def _fields(self) -> list[str]:
        return [field for span in _FIELDS if (field := self._line.text[span].strip())]

    def _read_data(self, words: list[str]) -> None:
        if self._section == "ROWS":
            self._read_row(words)
        elif self._section == "COLUMNS":
            self._read_column(words)
        elif self._section in ("RHS", "RANGES"):
            set_name, pairs = (words[0], words[1:]) if len(words) % 2 else ("", words)
            self._one_set(set_name)
            self._read_pairs("set", pairs)
        elif self._section == "BOUNDS":
            self._read_bound(words)
        elif self._section == "OBJSENSE" and words[0].upper() in _SENSES:
            self.maximise = _SENSES[words[0].upper()]
        else:
            expected = "MIN or MAX" if self._section == "OBJSENSE" else "NAME or ROWS"
            raise self._error(f"{self._word(words[0])} stands where an MPS file has {expected}.")

    def _read_row(self, words: list[str]) -> None:
        if len(words) > 2 and not self._line.text[_FIELDS[1].stop :].strip():
            self._fixed, words = True, self._fields()
        if len(words) != 2 or (kind := words[0].upper()) not in ("N", "L", "G", "E"):
            raise self._error(f"{self._word(self._line.text.strip())} is no row. One has N, L, G or E, and a name.")
        if words[1] in self.rows:
            raise self._error(f"the row {self._word(words[1])} is declared twice.")
        self.rows[words[1]] = f"r{len(self.rows)}"
        if kind == "N":
            self.free_rows.add(words[1])
            self._objective = self._objective or words[1]
        self.clean.append(f" {kind} {self.rows[words[1]]}")

    def _read_column(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'" and words[2].upper() in ("'INTORG'", "'INTEND'"):
            self.clean.append(f" marker 'MARKER' {words[2].upper()}")
            return
        if len(words) not in (3, 5) and self._is_fixed_entry():
            self._fixed, words = True, self._fields()
        if words[0] != self._column:
            if words[0] in self.columns:
                raise self._error(f"the column {self._word(words[0])} comes again. Keep its lines together.")
            self.columns[words[0]] = f"c{len(self.columns)}"
            self._column, self._given = words[0], set()
        self._read_pairs(self.columns[words[0]], words[1:])

    def _is_fixed_entry(self) -> bool:
        """Whether the line is in fixed format, with a space in its column's name."""
        text, (name, row) = self._line.text, _FIELDS[1:3]
        return " " in text[name].strip() and text[row].strip() in self.rows and not text[name.stop : row.start].strip()

    def _read_pairs(self, owner: str, words: list[str]) -> None:
        """Read one or two pairs of a row and a number, for the column or set that HiGHS knows as ``owner``."""
        if len(words) not in (2, 4):
            raise self._error(f"a line of {self._section} has a name, and then one or two pairs of a row and a number.")
        for row, text in zip(words[::2], words[1::2], strict=True):
            if row not in self.rows:
                raise self._error(f"{self._word(row)} is not among the ROWS.")
            self._once(row, "value")
            value = self._file.number(self._word(text), finite=self._section == "COLUMNS")
            # Of the free rows only the first counts, as the objective. Every column must still be declared.
            if row not in self.free_rows or row == self._objective or self._section == "COLUMNS":
                self.clean.append(f" {owner} {self.rows[row]} {value!r}")

    def _read_bound(self, words: list[str]) -> None:
        """Read a kind, perhaps a set's name, a column and perhaps a number. A kind that needs none may have one."""
        kind, rest = words[0].upper(), words[1:]
        if kind not in _WITH_VALUE | _WITHOUT_VALUE:
            kinds = ", ".join(sorted(_WITH_VALUE | _WITHOUT_VALUE))
            raise self._error(f"{self._word(words[0])} is not among the kinds of bound that are supported: {kinds}.")
        value = ""
        if rest and (
            kind in _WITH_VALUE or len(rest) == 3 or (rest[-1] not in self.columns and rest[0] in self.columns)
        ):
            value = repr(self._file.number(self._word(rest.pop()), finite=False))
        if len(rest) not in (1, 2):
            raise self._error("a line of BOUNDS has a kind, a set's name, a column and perhaps a number.")
        if (column := rest[-1]) not in self.columns:
            raise self._error(f"{self._word(column)} is not among the COLUMNS.")
        self._one_set(rest[0] if len(rest) == 2 else "")
        if kind not in ("UP", "UI", "PL"):
            self._once(column, "lower bound")
            self.bounded_below.add(column)
        if kind not in ("LO", "LI", "MI"):
            self._once(column, "upper bound")
        self.clean.append(f" {kind} set {self.columns[column]} {value if kind in _WITH_VALUE else ''}")

    def _once(self, name: str, what: str) -> None:
        """Refuse a second value of this kind for a row or a column."""
        if (name, what) in self._given:
            raise self._error(f"{self._word(name)} gets a second {what} here. Keep one.")
        self._given.add((name, what))

    def _one_set(self, name: str) -> None:
        """Refuse a second set in this section."""
        if self._sets.setdefault(self._section, name) != name:
            raise self._error(f"{self._word(name)} begins a second set in {self._section}. Keep one.")
