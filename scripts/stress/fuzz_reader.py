"""Feed the reader damaged tables, numbers and dates. It must answer or explain, at once, and lose no row unremarked."""

import argparse
import datetime
import faulthandler
import random
import re
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa

import srsb_jax as srsb
from srsb_jax.reading.values.numbers import read_numbers
from srsb_jax.reading.values.periods import read_labels

PIECES = [
    *'"""\n\n\r,,;\t|.-+/: 0199eETZW%$€()\'\0\ufeff\u00a0９²',
    "NA",
    "Total",
    "Jan",
    "pm",
    "\r\n",
    "1e999",
    "9" * 25,
]
NUMBERS = ["1,234.5", "1.234,5 €", "($3.25)", "12%", "1e-3", "CHF 1'234.50", "5-", "1,23,456", "-0.5"]
DATES = ["2025-03-31", "31.03.2025", "3/31/25 2:30 pm", "2025-W14-1", "202514", "45717", "Q1 2025", "31 Mar 2025"]
DATES += ["2025-03-31T14:30:00+01:00", "1743431400", "week 9", "Jan-23", "20250331"]


def damaged(text: str, chance: random.Random) -> str:
    for _ in range(chance.choice([1, 1, 2, 4])):
        place = chance.randrange(len(text) + 1)
        text = text[:place] + chance.choice([*PIECES, "", "", ""]) + text[place + chance.choice([0, 0, 1, 3]) :]
    return text


def records(chance: random.Random, path: Path) -> None:
    """Every row's value is 1, so the total must reach the number of rows that the damage did not touch."""
    mark, quote, first = chance.choice(",;\t"), chance.choice(["", "", '"']), datetime.date(2025, 3, 1)
    rows = [("geo", "date", "sales", "note")]
    rows += [(geo, first + datetime.timedelta(day), 1, "x") for day in range(chance.randint(2, 9)) for geo in "abc"]
    lines = [mark.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    text = damaged("\n".join(lines), chance)
    path.write_text(text, encoding="utf-8", newline="")
    options = chance.choice([{}, {"period_length": "1D"}])
    panel = srsb.read_panel(path, unit="geo", period="date", outcome="sales", missing="zero", **options)
    intact = set(lines[1:]) & set(re.split(r"\r\n?|\n", text))
    for (geo, day, *_), line in zip(rows, lines, strict=True):
        if line in intact and not any(note.startswith("Left out") for note in panel.notes):
            assert panel.outcomes[panel.units.index(geo), panel.periods.index(day)], repr(text)


def numbers(chance: random.Random, _: Path) -> None:
    cells = [damaged(text, chance) if chance.random() < 0.5 else text for text in chance.choices(NUMBERS, k=2)]
    values = read_numbers({"sales": pa.array(cells)}, chance.choice([None, ".", ","]), ",", [])["sales"]
    assert not any(np.isnan(value) and re.search("[0-9]", cell) for cell, value in zip(cells, values, strict=True)), (
        cells
    )


def dates(chance: random.Random, _: Path) -> None:
    text = chance.choice(DATES)
    cells = [*chance.choice([[], [text]]), damaged(text, chance)]
    assert len(read_labels(cells, chance.choice([None, "dmy", "mdy", "ymd"]))) == len(cells), cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--seed", type=int, default=0)
    arguments, outcomes, faults = parser.parse_args(), Counter(), []
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    end, seed = time.monotonic() + arguments.seconds, arguments.seed
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            target = (records, numbers, dates)[seed % 3]
            faulthandler.dump_traceback_later(30, exit=True)
            try:
                target(random.Random(seed), Path(folder) / "table.csv")
                outcomes[f"{target.__name__} read"] += 1
            except srsb.InputError:
                outcomes[f"{target.__name__} refused"] += 1
            except Exception as error:
                faults.append(f"--seed {seed}: {error!r}")
            seed += 1
    faulthandler.cancel_dump_traceback_later()
    print(", ".join(f"{count:,} {name}" for name, count in sorted(outcomes.items())))
    raise SystemExit("\n".join(faults[:20]) or None)


if __name__ == "__main__":
    main()
