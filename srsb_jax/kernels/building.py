"""From a `Design` to its kernel and that kernel's arrays."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.computing.jax_settings import lenient
from srsb_jax.computing.tracing import Traced, is_ours, shape_of
from srsb_jax.design.balancing import Balancing
from srsb_jax.design.phases import phases_of
from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import Variables, count_variables
from srsb_jax.errors import InputError
from srsb_jax.kernels.batch import BatchKernel
from srsb_jax.samplers.candidates.halves import UniformHalves
from srsb_jax.samplers.problems import Problems
from srsb_jax.schemes.batch import Address, BatchScheme, Fitting, Parameters, Search, Setting, Sharing
from srsb_jax.schemes.halves import Halves
from srsb_jax.schemes.one_by_one import OneByOne
from srsb_jax.schemes.phased import Phased
from srsb_jax.schemes.slots import Slots


class Built(NamedTuple):
    kernel: BatchKernel
    parameters: Parameters
    variables: int  # how many it balances


def build(design: Design, setting: Setting, balancing: Balancing) -> Built:
    """Check that the design fits the setting, and lay out its kernel without compiling anything."""
    rule = Rule.of(design, count_variables(balancing, setting.extent))
    scheme, search, parameters = fitting = _fitting(design, setting, rule)
    if not is_ours(scheme):
        search = search._replace(version=_version_of_scheme(fitting, setting))
    elif not is_ours(search.sampler):
        search = search._replace(version=_version_of_sampler(search, setting.units, rule.variables))
    return Built(BatchKernel(setting.window, balancing, scheme, search), parameters, rule.variables)


def _fitting(design: Design, setting: Setting, rule: Rule) -> Fitting:
    if not design.phases and setting.enrolled is None:
        return _scheme_of(design, setting, rule).fitted(design, setting, rule)
    if design.has_users_scheme:
        raise InputError("A scheme of your own draws for the same units throughout. Leave out those that joined later.")
    phases = phases_of(design, setting.units, setting.enrolled)
    fittings = []
    for phase in phases:
        units = setting.units if phase.members is None else len(phase.members)
        phase.design.check_units(units)
        own = setting._replace(units=units, strata=phase.strata(setting.strata), enrolled=None)
        fittings.append(_fitting(phase.design, own, Rule.of(phase.design, rule.variables)))
    return Phased.of(phases, fittings)


def build_for_one_draw(design: Design, setting: Setting, balancing: Balancing) -> Built:
    """For a single period. Without known blocks it is a first one, and the code for blocks is left out."""
    if design.phases:
        design = phases_of(design, setting.units)[0].design
    if setting.blocks is None:
        design = replace(design, blocked=False)
    return build(design, setting, balancing)


def search_of(design: Design, units: int, independent: bool = False) -> Search:
    """That of a design of plain halves, whatever it balances. Designs that have the same draw the same candidates."""
    setting = Setting(units, 0, design.lags.window(1, 0), sharing=Sharing.of(independent))
    return Halves().fitted(design, setting, Rule.of(design, 0)).search


def _scheme_of(design: Design, setting: Setting, rule: Rule) -> BatchScheme:
    if design.scheme is None:
        return Halves() if design.halves and setting.strata is None else Slots()
    if isinstance(design.scheme, BatchScheme):
        return design.scheme
    return OneByOne.of(design.scheme, design, setting, rule)


def _version_of_scheme(fitting: Fitting, setting: Setting) -> str:
    """A hash of what a user's `BatchScheme` now computes for one path, so that no older program runs in its place."""
    scheme, search, parameters = fitting
    nobody = np.zeros(setting.units, np.int8)
    address = Address(shape_of(np.uint32, 2), shape_of(np.uint32, 1), shape_of(bool, 1), shape_of(np.int32))
    count = parameters.rule.variables
    variables = Variables(shape_of(float, 1, count, setting.units), shape_of(float, 0, setting.units))
    arguments = parameters, address, variables, scheme.split_of(nobody, nobody)
    return Traced(lenient()(partial(scheme.draw, search)), arguments, "scheme's draw").digest


def _version_of_sampler(search: Search, units: int, variables: int) -> str:
    """A hash of what a user's sampler computes for one problem."""
    sampler, workload, _ = search
    units = min(units, workload.segment)
    problems = Problems(
        shape_of(np.uint32, 1, 2),
        shape_of(float, 1, 1, variables, units),
        shape_of(np.int32, 1, 1),
        shape_of(float, 1, 1),
    )

    @lenient()
    def solve(problems: Problems, max_draws: jax.Array) -> Tree:
        return sampler.search(UniformHalves(units), problems, max_draws, workload)

    return Traced(solve, (problems, shape_of(np.int32)), "sampler").digest
