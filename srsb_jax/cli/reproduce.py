"""The command that reproduces the paper."""

from pathlib import Path
from typing import Annotated

import typer

from srsb_jax import validate
from srsb_jax.cli import options as o
from srsb_jax.cli.options import option
from srsb_jax.cli.output import print_data, print_table, say, tell, to_json
from srsb_jax.errors import InputError
from srsb_jax.output.files import write_whole


def reproduce(
    studies: Annotated[
        list[str] | None, typer.Argument(metavar="[STUDY]...", help="Names or figure numbers; all by default.")
    ] = None,
    out: Annotated[Path, option("The folder for each study's PNG and CSV.")] = Path("reproduction"),
    penn: Annotated[Path | None, option("PENN.csv; by default from SRSB_DATA, or downloaded.")] = None,
    quick: Annotated[bool, option("Small grids and few replications.", "--quick")] = False,
    replications: Annotated[int | None, option("500 by default, as in the paper.")] = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Redo the paper's figures and judge its claims. Studies that have finished in the folder are kept."""
    from srsb_jax.report.studies import plot_study
    from srsb_jax.studies.catalog import STUDIES
    from srsb_jax.studies.claims import judge
    from srsb_jax.studies.panels import Unavailable, penn_panel
    from srsb_jax.studies.reproduce import kept_study

    numbered = {str(number): name for number, name in enumerate(STUDIES, 1)}
    names = [validate.one_of("study", numbered.get(name, name), STUDIES) for name in studies or STUDIES]
    skipped: list[str] = []
    try:
        if on_penn := [name for name in names if STUDIES[name].needs_penn]:
            penn_panel(penn)
    except Unavailable as error:
        if on_penn == names:
            raise
        skipped = on_penn
        tell(f"Skipping {', '.join(skipped)}. {error}")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)

    tables = {}
    for name in (name for name in names if name not in skipped):
        tables[name], kept = kept_study(name, out, replications=replications, seed=seed, quick=quick, penn=penn)
        write_whole(out / f"{name}.png", plot_study(name, tables[name]).encoded("png"))
        tell(f"{name}: {'kept from an earlier run' if kept else 'done'}")

    claims = judge(tables)
    write_whole(out / "claims.csv", claims.to_csv(index=False).encode())
    if as_json:
        print_data(
            to_json({"out": out, "studies": list(tables), "skipped": skipped, "claims": claims.to_dict("records")})
        )
        return
    print_table(claims.assign(holds=claims.holds.map({True: "yes", False: "NO"})).to_dict("records"))
    caveat = " in this quick, noisy run" if quick else ""
    say(f"{claims.holds.sum()} of {len(claims)} claims hold{caveat}. Figures and tables are in {out}.")
