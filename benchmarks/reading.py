"""Reading long claims tables: a million rows in 3 s and 500 MB, and ten times as many in ten times that."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measure import Target, report

from finetti.files import read_table

BLOCK = 100_000


def write(path: Path, rows: int, european: bool) -> float:
    """Write dated claims, and return their sum."""
    rng, total = np.random.default_rng(1), 0.0
    marks = str.maketrans(",.", ".,")
    with path.open("w", encoding="utf-8") as file:
        file.write("Datum;Betrag\n" if european else "Date,Loss\n")
        for _ in range(rows // BLOCK):
            days = (np.datetime64("2000-01-01") + rng.integers(0, 9000, BLOCK)).tolist()
            amounts = rng.lognormal(8, 1.5, BLOCK).round(2)
            total += amounts.sum()
            for day, amount in zip(days, amounts.tolist(), strict=True):
                if european:
                    file.write(f"{day.day}.{day.month}.{day.year};{f'{amount:,.2f}'.translate(marks)}\n")
                else:
                    file.write(f"{day},{amount}\n")
    return total


def read(path: Path, total: float) -> tuple[float, float]:
    found = float(read_table(path, dates=True).amounts.sum())
    return found, abs(found / total - 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        targets = []
        for millions, european in ((1, False), (1, True), (10, False)):
            path = Path(folder, f"{len(targets)}.csv")
            work = partial(read, path, write(path, millions * 1_000_000, european))
            name = f"{millions} million claims" + ", with decimal commas" * european
            targets.append(Target(name, work, 1e-12, 3 * millions, 500 * millions))
        report(targets)
