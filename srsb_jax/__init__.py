"""Sequentially-rerandomized switchback experiments on JAX.

Names load on first use, so importing the package loads neither JAX nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srsb_jax.result import Result as _Result
from srsb_jax.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from srsb_jax import populations as populations
    from srsb_jax.analysis.analyze import analyze as analyze
    from srsb_jax.analysis.compare import compare as compare
    from srsb_jax.analysis.draw import draw as draw
    from srsb_jax.analysis.inversion import randomization_interval as randomization_interval
    from srsb_jax.analysis.learning import learn_score as learn_score
    from srsb_jax.analysis.randomization import randomization_test as randomization_test
    from srsb_jax.analysis.simulate import simulate as simulate
    from srsb_jax.analysis.sweep import sweep as sweep
    from srsb_jax.design.lags import Lags as Lags
    from srsb_jax.design.past import Past as Past
    from srsb_jax.design.score import LearnedScore as LearnedScore
    from srsb_jax.design.spec import Design as Design
    from srsb_jax.engine.layout import Compute as Compute
    from srsb_jax.errors import InputError as InputError
    from srsb_jax.errors import SrsbWarning as SrsbWarning
    from srsb_jax.live.experiment import Experiment as Experiment
    from srsb_jax.panel import Panel as Panel
    from srsb_jax.planning.plan import plan as plan
    from srsb_jax.populations.population import Population as Population
    from srsb_jax.reading.panels import read_panel as read_panel
    from srsb_jax.report.page import write_report as write_report
    from srsb_jax.report.studies import plot_study as plot_study
    from srsb_jax.studies.penn import penn_panel as penn_panel
    from srsb_jax.studies.reproduce import run_study as run_study

_HOMES = {
    "Compute": "engine.layout",
    "Design": "design.spec",
    "Experiment": "live.experiment",
    "InputError": "errors",
    "Lags": "design.lags",
    "LearnedScore": "design.score",
    "Panel": "panel",
    "Past": "design.past",
    "Population": "populations.population",
    "SrsbWarning": "errors",
    "analyze": "analysis.analyze",
    "compare": "analysis.compare",
    "draw": "analysis.draw",
    "learn_score": "analysis.learning",
    "penn_panel": "studies.penn",
    "plan": "planning.plan",
    "plot_study": "report.studies",
    "randomization_interval": "analysis.inversion",
    "randomization_test": "analysis.randomization",
    "read_panel": "reading.panels",
    "run_study": "studies.reproduce",
    "simulate": "analysis.simulate",
    "sweep": "analysis.sweep",
    "write_report": "report.page",
}
__all__ = [*_HOMES, "populations"]

_Result.plotter = lambda result: import_module("srsb_jax.report.plots").plot(result)


def __getattr__(name: str) -> Any:
    if name == "populations":
        return import_module("srsb_jax.populations")
    if name not in _HOMES:
        raise AttributeError(f"module 'srsb_jax' has no attribute {name!r}")
    return getattr(import_module(f"srsb_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
