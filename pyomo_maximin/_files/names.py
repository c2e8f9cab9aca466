"""The names of files, and of the rows and columns in them."""

from pathlib import Path


def stem(mps: Path) -> Path:
    """The path without .gz, and then without .mps."""
    for suffix in ".gz", ".mps":
        mps = mps.with_suffix("") if mps.suffix.lower() == suffix else mps
    return mps


def distinct(names: list[str]) -> list[str]:
    """The names, with a number added to each that has come before."""
    taken, counts, result = set(names), dict[str, int](), []
    for name in names:
        unique = name
        while name in counts and unique in taken:
            counts[name] += 1
            unique = f"{name}_{counts[name]}"
        counts.setdefault(name, 1)
        taken.add(unique)
        result.append(unique)
    return result
