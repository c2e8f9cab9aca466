"""Read an AUX file, which says what in an MPS file is the follower's. All of its dialects share one grammar."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._files.text import TextFile, Word
from pyomo_maximin._program.arrays import Array

#: Each keyword that one word follows, under its name in the index dialect.
_KEYWORDS = {key: key for key in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")} | {
    "@NUMVARS": "N",
    "@NUMCONSTRS": "M",
    "@NUMCONSTR": "M",
    "@OBJSENSE": "OS",
    "@OBJESENSE": "OS",
}
#: Each section, with the keyword that its names stand for, and the keyword of their count.
_SECTIONS = {"@VARSBEGIN": ("LC", "N")} | dict.fromkeys(("@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"), ("LR", "M"))
_ENDS = {"@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND"}
#: A line of any text follows each of these.
_REMARKS = {"@NAME", "@MPS", "@LP"}
_MAXIMISES = {"1": False, "+1": False, "MIN": False, "-1": True, "MAX": True}


class Follower(NamedTuple):
    """The positions of the follower's columns and rows, and its objective on those columns."""

    columns: Array
    rows: Array
    cost: Array
    maximise: bool


class Auxiliary:
    """An AUX file's words, by the keyword that they belong to. No list may have more than ``most``."""

    def __init__(self, path: Path, most: int) -> None:
        self._file = file = TextFile(path)
        self._words: dict[str, list[Word]] = {key: [] for key in _KEYWORDS.values()}
        self._most = most
        self._has_sections = False
        #: The next word, or None at the end of the file, and the words after it.
        self._rest = file.words()
        self._next = next(self._rest, None)
        while self._next is not None:
            self._read(self._take())
        for key in "N", "M", "OS", "IB":
            for word in self._words[key][1:]:
                raise file.error(word.position, f"{key} is given a second time, as {word}. Keep one.")
        self._check_count("N", "LC", "columns")
        self._check_count("N", "LO", "costs")
        self._check_count("M", "LR", "rows")

    @property
    def interdicts(self) -> bool:
        """Whether the MPS file holds only the follower, whose columns the leader may block."""
        return bool(self._words["IC"] or self._words["IB"])

    def budget(self, width: int) -> tuple[Array, float]:
        """The cost of blocking each of so many columns, and the most that may be spent."""
        costs, limits = self._words["IC"], self._words["IB"]
        if len(costs) != width or not limits:
            fault = f"an interdiction needs one IB, and an IC for each of the MPS file's {width} columns"
            raise self._file.error(
                (costs or limits)[-1].position, f"{fault}. There are {len(limits)} and {len(costs)}."
            )
        if len(self._words["LC"]) != width:
            raise self._file.error(
                self._words["N"][0].position, f"in an interdiction, N is the number of columns, {width}."
            )
        return np.array([self._file.number(word) for word in costs]), self._file.number(limits[0])

    def follower(self, columns: list[str], rows: list[str], first_column: int = 0) -> Follower:
        """The follower among these names. Its columns come from ``first_column`` on."""
        by_name = self._has_sections or not all(_is_whole(word.text) for word in self._words["LC"] + self._words["LR"])
        sense = next(iter(self._words["OS"]), Word("1", 0))
        if (key := sense.text.upper().removesuffix("IMIZE").removesuffix("IMISE").removesuffix(".0")) not in _MAXIMISES:
            raise self._file.error(sense.position, f"{sense} is no sense. Write 1 or MIN, or else -1 or MAX.")
        return Follower(
            columns=self._positions(self._words["LC"], columns, "column", by_name, first_column),
            rows=self._positions(self._words["LR"], rows, "row", by_name, 0),
            cost=np.array([self._file.number(word) for word in self._words["LO"]]),
            maximise=_MAXIMISES[key],
        )

    def _take(self) -> Word:
        word, self._next = self._next, next(self._rest, None)
        assert word is not None
        return word

    def _keep(self, key: str) -> Word:
        """Take the next word as a value of this keyword."""
        self._words[key].append(word := self._take())
        if len(self._words[key]) > self._most:
            raise self._file.error(word.position, f"there are more {key} entries than the MPS file can have.")
        return word

    def _read(self, word: Word) -> None:
        """Read what follows this keyword or heading."""
        key = word.text.upper()
        if key in _KEYWORDS:
            if self._next is None:
                raise self._file.error(word.position, f"the file ends before {word} has its value.")
            self._keep(_KEYWORDS[key])
        elif key in _SECTIONS:
            self._read_section(*_SECTIONS[key])
        elif key in _REMARKS:
            end = self._file.text.find("\n", self._next.position) if self._next else -1
            while self._next and not _is_heading(self._next) and (end < 0 or self._next.position < end):
                self._take()
        elif key not in _ENDS:
            hint = "Is this an MPS file?" if key in ("NAME", "ROWS") else "Correct it, or take it out."
            raise self._file.error(word.position, f"{word} is not a keyword of an AUX file. {hint}")

    def _read_section(self, key: str, count: str) -> None:
        """Read a section's items, up to the next heading or to a keyword that follows the last of them."""
        self._has_sections = True
        while self._next and not _is_heading(self._next):
            complete = self._words[count] and len(self._words[key]) >= self._count(count)
            if complete and self._next.text.upper() in _KEYWORDS:
                return
            name = self._keep(key)
            if key == "LC":
                if self._next is None or _is_heading(self._next):
                    raise self._file.error(name.position, f"{name} has no cost.")
                self._file.number(self._keep("LO"))  # a missing cost shows here, and not as a wrong count

    def _count(self, key: str) -> int:
        """The value of N, which must be at least 1, or of M."""
        if not self._words[key]:
            spelling = {"N": "columns, as N or @NUMVARS", "M": "rows, as M or @NUMCONSTRS"}[key]
            raise self._file.error(0, f"the file does not give the number of the follower's {spelling}.")
        word = self._words[key][0]
        least, what = (1, "columns") if key == "N" else (0, "rows")
        if not _is_whole(word.text) or int(word.text) < least:
            raise self._file.error(word.position, f"{word} is not a count of the follower's {what}.")
        return int(word.text)

    def _check_count(self, key: str, listed: str, what: str) -> None:
        if (count := self._count(key)) != (found := len(self._words[listed])):
            fault = f"the follower is said to have {count} {what}, but the file lists {found}."
            raise self._file.error(self._words[key][0].position, fault)

    def _positions(self, words: list[Word], names: list[str], what: str, by_name: bool, first: int) -> Array:
        """The position that each word stands for, among the names from ``first`` on."""
        places = {name: k for k, name in enumerate(names) if k >= first}
        found: dict[int, None] = {}  # a set that keeps its order
        for word in words:
            place = places.get(word.text, -1) if by_name else int(word.text)
            if not first <= place < len(names):
                raise self._unknown(word, what, by_name, range(first, len(names)))
            if place in found:
                raise self._file.error(word.position, f"the {what} {word} is listed twice.")
            found[place] = None
        return np.array(list(found), int)

    def _unknown(self, word: Word, what: str, by_name: bool, places: range) -> ModelError:
        if by_name:
            mixed = " Positions and names cannot be mixed." * (_is_whole(word.text) and not self._has_sections)
            return self._file.error(word.position, f"the MPS file has no {what} named {word}.{mixed}")
        span = f"run from {places.start} to {places.stop - 1}" + ", without the objective" * (what == "row")
        return self._file.error(word.position, f"there is no {what} at {word}. The follower's positions can {span}.")


def _is_heading(word: Word) -> bool:
    return word.text.startswith("@")


def _is_whole(text: str) -> bool:
    """Whether a word is a whole number that fits in 64 bits."""
    digits = text[1:] if text.startswith(("+", "-")) else text
    return digits.isascii() and digits.isdigit() and len(digits) < 19
