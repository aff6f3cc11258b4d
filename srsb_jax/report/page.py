"""One self-contained HTML page for a result."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2

from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.files import write_whole
from srsb_jax.inference.analysis import Analysis
from srsb_jax.planning.plan import Plan
from srsb_jax.report.plots import drawings
from srsb_jax.report.style import picture
from srsb_jax.simulation.compare import Comparison
from srsb_jax.version import VERSION

_TERMS = {
    "RMSE": "the typical size of the estimate's error",
    "gain": "how many times smaller the error is than under complete randomization",
    "coverage": "how often the interval contains the true effect",
    "length": "the interval's average width",
    "power": "how often the experiment detects the effect",
    "detectable effect": "the smallest effect that is detected with the target power",
    "false positives": "how often an effect is reported when there is none",
    "std. error": "the typical size of the estimate's error",
    "fallback": "the share of periods in which no split met the balance standard, and the best one was used",
}
_PAGES = {
    Comparison: ("Which design is the most precise?", ("units", "periods", "truth")),
    Plan: ("Plan for the experiment", ("outcome", "units", "history_periods", "target_power", "replications")),
    Analysis: ("Result of the experiment", ("outcome", "units", "periods", "method", "variance", "weights")),
}


def write_report(
    result: Comparison | Plan | Analysis,
    path: str | Path,
    *,
    settings: Mapping[str, object] | None = None,
    notes: Sequence[str] = (),
) -> None:
    """Write the answer, the plots and the settings as a page that needs no other file and runs no script.

    Args:
        settings, notes: more to show, such as the data's source and what was done about its gaps.
    """
    if type(result) not in _PAGES:
        raise InputError(
            f"There is no page for a {type(result).__name__}. Give the result of compare, plan or analyze."
        )
    title, names = _PAGES[type(result)]
    shown = {name: getattr(result, name) for name in (*names, "level", "carryover", "adjust", "seed")}
    if isinstance(result, Comparison):
        shown |= {
            "replications": result.baseline.replications,
            **{name: _describe(run.design) for name, run in result.runs.items()},
        }
    elif isinstance(result, Analysis):
        shown |= {"design": _describe(result.design)}
    else:
        shown |= {
            "effect": result.size(result.effect),
            **{name: _describe(design) for name, design in result.designs.items()},
        }
    table = result.table()
    environment = jinja2.Environment(loader=jinja2.PackageLoader("srsb_jax.report", ""), autoescape=True)
    page = environment.get_template("page.html").render(
        title=title,
        headline=result.headline(),
        notes=list(dict.fromkeys([*result.warnings, *notes])),
        table=table,
        terms={name: _TERMS[name] for name in table[0] if name in _TERMS},
        plots=[
            (caption, base64.b64encode(picture([draw]).encoded("svg")).decode()) for caption, draw in drawings(result)
        ],
        settings={
            **(settings or {}),
            **{name.replace("_", " "): value for name, value in shown.items()},
            "version": f"srsb-jax {VERSION}",
        },
    )
    write_whole(Path(path), page.encode())


def _describe(design: Design) -> str:
    if not design.rerandomizes:
        return f"{design.name}: no balancing"
    lags = design.lags
    rule = f"acceptance {design.acceptance:g}" if design.acceptance else f"threshold {design.threshold:g}"
    distance = design.distance if isinstance(design.distance, str) else "quadratic"
    return (
        f"{design.name}: {rule}, {design.sampler} sampler, {distance} distance; "
        f"balances{' a function of' * bool(lags.transform)} {lags.outcomes} lagged outcome(s), {lags.treatments} "
        f"lagged treatment(s) and {lags.covariates} period(s) of any covariates, with a delay of {lags.delay}"
    )
