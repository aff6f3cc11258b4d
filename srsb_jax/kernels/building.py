"""From a `Design` to its kernel and that kernel's arrays."""

from dataclasses import replace
from typing import NamedTuple

from srsb_jax.design.balancing import Balancing
from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import count_variables
from srsb_jax.kernels.batch import BatchKernel
from srsb_jax.schemes.batch import BatchScheme, Parameters, Search, Setting, Sharing
from srsb_jax.schemes.halves import Halves
from srsb_jax.schemes.slots import Slots


class Built(NamedTuple):
    kernel: BatchKernel
    parameters: Parameters
    variables: int  # how many it balances


def build(design: Design, setting: Setting, balancing: Balancing) -> Built:
    """Check that the design fits the setting, and lay out its kernel without compiling anything."""
    rule = Rule.of(design, count_variables(balancing, setting.extent))
    scheme, search, parameters = _scheme_of(design, setting).fitted(design, setting, rule)
    return Built(BatchKernel(setting.window, balancing, scheme, search), parameters, rule.variables)


def build_for_one_draw(design: Design, setting: Setting, balancing: Balancing) -> Built:
    """For a single period. Without known blocks it is a first one, and the code for blocks is left out."""
    if setting.blocks is None:
        design = replace(design, blocked=False)
    return build(design, setting, balancing)


def search_of(design: Design, units: int, independent: bool = False) -> Search:
    """That of a design of plain halves, whatever it balances. Designs that have the same draw the same candidates."""
    setting = Setting(units, 0, design.lags.window(1, 0), sharing=Sharing.of(independent))
    return Halves().fitted(design, setting, Rule.of(design, 0)).search._replace(version=None)


def _scheme_of(design: Design, setting: Setting) -> BatchScheme:
    return Halves() if design.halves and setting.strata is None else Slots()
