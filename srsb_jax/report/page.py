"""One self-contained HTML page for a result."""

import base64
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import jinja2

from srsb_jax.design.describing import describe
from srsb_jax.errors import InputError
from srsb_jax.inference import wording
from srsb_jax.inference.decision_wording import decisions
from srsb_jax.inference.results import Analysis
from srsb_jax.output.files import write_whole
from srsb_jax.output.style import picture
from srsb_jax.planning.results import Plan
from srsb_jax.simulation.compare import RIVAL, Comparison
from srsb_jax.version import VERSION

_TERMS = {
    "RMSE": "the typical size of the estimate's error",
    "of outcome": "that error as a share of the mean outcome",
    "bias": "the estimate's average error",
    "relative": "the estimate as a share of the outcome without treatment",
    "for all arms": "intervals that hold for all the arms together",
    "for all pairs": "intervals that hold for all pairs of arms together",
    "status": "passed if the whole interval is where it must be, failed if none of it is, and otherwise open",
    "weight": "how much of the arm's overall estimate comes from this phase",
    "draws": "how many random splits the estimate rests on",
    "ships": "how often the experiment ends in the decision to ship",
    "adjusted p-value": "allows for the number of comparisons in its table",
    "part": "what a unit's own treatment does to it (direct), and what the treatment of all its neighbours does",
    "control mean": "the mean outcome if no unit were treated",
    "treated mean": "the mean outcome if every unit were treated",
    "arm's mean": "the mean outcome if every unit were in that arm",
    "p-value (wald)": "from the t interval, which goes by how much the periods' own estimates vary",
    "p-value (randomization)": "from the exact test, which runs the design again to see what chance alone would give",
    "p-value (sequential)": "it and the interval beside it hold however often one looks",
    "gain": "how many times smaller the error is than under complete randomization",
    "coverage": "how often the interval contains the true effect",
    "length": "the interval's average width",
    "power": "how often the experiment detects the effect",
    "detectable effect": "the smallest effect that is detected with the target power",
    "false positives": "how often an effect is reported when there is none",
    "std. error": "the typical size of the estimate's error",
    "fallback": "the share of periods in which no split met the balance standard, and the best one was used",
}
_ON_A_PHONE = ("periods", "design", "power", "ships", "detectable effect")  # of a plan's columns
_RIVAL = "Complete randomization, analyzed after subtracting a prediction from earlier periods."
_PAGES = {
    Comparison: ("Which design is the most precise?", ("units", "periods", "truth")),
    Plan: ("Plan for the experiment", ("outcome", "units", "history_periods", "target_power", "replications")),
    Analysis: (
        "Result of the experiment",
        ("outcome", "units", "periods", "method", "variance", "weights", "spillover"),
    ),
}


class _Table(NamedTuple):
    title: str
    rows: list[dict[str, str]]
    remark: str | None = None
    is_folded: bool = False


def write_report(
    result: Comparison | Plan | Analysis,
    path: str | Path,
    *,
    settings: Mapping[str, object] | None = None,
    notes: Sequence[str] = (),
) -> None:
    """Write the answer, the plots and the settings as a page that needs no other file and runs no script.

    Args:
        result: of `compare`, `plan` or `analyze`.
        path: of the HTML file.
        settings: more to list, such as the data's source.
        notes: how the data were read, such as what was done about gaps. They stand apart from the warnings.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> panel = population.panel(run.assignments[0])
        >>> srsb.write_report(srsb.analyze(panel, "srsb"), "result.html")
    """
    write_whole(Path(path), page_of(result, settings or {}, notes).encode())


def page_of(
    result: Comparison | Plan | Analysis,
    settings: Mapping[str, object],
    notes: Sequence[str],
    spelled: Callable[[str], str] = str,
) -> str:
    """The HTML. Every message goes through `spelled`."""
    if type(result) not in _PAGES:
        raise InputError(
            f"There is no page for a {type(result).__name__}. Give the result of compare, plan or analyze."
        )
    tables = _tables(result)
    settings = dict(settings)
    headline = result.headline()
    notes = list(dict.fromkeys([*notes, *(result.notes if isinstance(result, Analysis) else ())]))
    environment = jinja2.Environment(loader=jinja2.PackageLoader("srsb_jax.report", ""), autoescape=True)
    return environment.get_template("page.html").render(
        title=_PAGES[type(result)][0],
        decisions=_decisions(result, spelled),
        headline=spelled(wording.findings(result) if isinstance(result, Analysis) else headline),
        command=settings.pop("command", None),
        warnings=[spelled(each) for each in _beyond(headline, result.warnings) if each not in notes],
        notes=[spelled(each) for each in notes],
        tables=tables,
        brief=_ON_A_PHONE if isinstance(result, Plan) else (),
        marked=_marked(result),
        terms={name: _TERMS[name] for table in tables for name in table.rows[0] if name in _TERMS},
        noisy=any("±" in cell for table in tables for cell in table.rows[0].values()),
        designs=_designs(result),
        plots=[
            (caption, base64.b64encode(picture([draw]).encoded("svg")).decode()) for caption, draw in result.drawings()
        ],
        settings={
            **settings,
            **{name.replace("_", " "): value for name, value in _settings(result).items()},
            "version": f"srsb-jax {VERSION}",
        },
    )


def _decisions(result: Comparison | Plan | Analysis, spelled: Callable[[str], str]) -> list[tuple[str, str]]:
    """Each arm's, with its sentence."""
    if not isinstance(result, Analysis) or result.decision is None:
        return []
    pairs = zip(result.arms or [result], decisions(result), strict=True)
    return [(str(arm.decision), spelled(sentence)) for arm, sentence in pairs]


def _tables(result: Comparison | Plan | Analysis) -> list[_Table]:
    if not isinstance(result, Analysis):
        return [_Table("In numbers", result.table()), *(_Table(*each) for each in result.more_tables().items())]
    unit = wording.unit_of(result)
    tables = [_Table("In numbers", result.table(), f"The means, the estimate and its interval are in {unit}.")]
    pairs = combinations(result.design.arm_names[1:], 2) if result.arms else ()
    if rows := [row for other, arm in pairs for row in result.versus(arm, other).table()]:
        tables.append(_Table("One arm against another", rows))
    remarks = {f"By {kind}": wording.on_differences(result, kind) for kind in result.subgroups}
    tables += [_Table(title, rows, remarks.get(title)) for title, rows in result.more_tables().items()]
    for kind in [each for each in result.slices if each != "phase"]:
        title = f"By {kind}"
        tables.append(_Table(title, wording.subgroup_rows(result, kind), remarks[title], is_folded=True))
    return sorted(tables, key=lambda table: "status" not in table.rows[0])  # the margins come first


def _marked(result: Comparison | Plan | Analysis) -> int | None:
    """The place of the recommended row in the table."""
    if isinstance(result, Plan) and result.reaches_power:
        return result.shown.index(result.recommended)
    return None


def _beyond(headline: str, warnings: Sequence[str]) -> list[str]:
    """Those that say more than the headline."""
    return [each for each in dict.fromkeys(warnings) if each not in headline]


def _settings(result: Comparison | Plan | Analysis) -> dict[str, object]:
    names = (*_PAGES[type(result)][1], "level", "carryover", "adjust", "seed")
    shown = {name: getattr(result, name) for name in names}
    if isinstance(result, Comparison):
        shown["replications"] = result.baseline.replications
    elif isinstance(result, Plan):
        shown |= {"effect": result.size(result.effect), "target_power": f"{result.target_power:.0%}"}
    elif result.live or result.method == "wald":  # it would pass for the experiment's own seed, which is secret
        del shown["seed"]
    return shown


def _designs(result: Comparison | Plan | Analysis) -> dict[str, str]:
    if isinstance(result, Analysis):
        strata = f" Each of the {len(result.strata)} strata is split by itself." if result.strata else ""
        return {result.design.label: describe(result.design) + strata}
    if isinstance(result, Plan):
        described = {name: describe(design) for name, design in result.designs.items()}
        return described | ({RIVAL: _RIVAL} if result.rivals else {})
    return {name: _RIVAL if name == RIVAL else describe(run.design) for name, run in result.shown.items()}
