"""Run studies, and keep those that have finished."""

import hashlib
import json
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.errors import SrsbWarning
from srsb_jax.output.files import write_whole
from srsb_jax.studies.catalog import STUDIES
from srsb_jax.studies.panels import penn_panel
from srsb_jax.studies.study import Setup
from srsb_jax.version import VERSION


def run_study(
    name: str, *, replications: int | None = None, seed: Seed = 0, quick: bool = False, penn: str | Path | None = None
) -> pd.DataFrame:
    """One study's table, as `srsb reproduce` writes it.

    Args:
        name: as in `srsb reproduce`, such as `"sizes"`.
        seed: an int or a JAX key.
        replications: the paper's 500 by default, or 100 when `quick`.
        quick: only the ends of each grid, at small sizes.
        penn: the Penn panel's file; see `penn_panel`.
    """
    study = STUDIES[validate.one_of("study", name, STUDIES)]
    if replications is None:
        count = 100 if quick else 500
    else:
        count = validate.whole("replications", replications, 2)
    with warnings.catch_warnings(action="ignore", category=SrsbWarning):  # the tables have the fallback rates
        return study.run(Setup(count, seed, quick, partial(penn_panel, penn))).reset_index(drop=True)


def kept_study(name: str, folder: Path, **options: Any) -> tuple[pd.DataFrame, bool]:
    """The study's table from `folder` if it was made with these options, or else anew; and whether it was there."""
    table = folder / f"{name}.csv"
    receipt = folder / f".{name}.json"

    def identity() -> bytes:
        files = [Path(path) for path in (table, STUDIES[name].needs_penn and options.get("penn")) if path]
        hashes = [hashlib.sha256(path.read_bytes()).hexdigest() for path in files]
        return json.dumps([VERSION, {**options, "penn": None}, hashes], sort_keys=True).encode()

    found = table.is_file() and receipt.is_file() and receipt.read_bytes() == identity()
    if not found:
        write_whole(table, run_study(name, **options).to_csv(index=False).encode())
        write_whole(receipt, identity())
    return pd.read_csv(table), found
