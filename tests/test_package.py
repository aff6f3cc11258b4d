import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib import import_module

import pytest

from srsb_jax.estimators.recording import Recorder
from tests.helpers import ROOT, python

# Highest first. A part imports from itself and from later rows only.
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["report", "benchmarking"],
    ["studies", "planning", "live"],
    ["inference"],
    ["simulation"],
    ["reading"],
    ["engine"],
    ["populations", "estimators"],
    ["kernels"],
    ["schemes"],
    ["design"],
    ["samplers"],
    ["data"],
    ["output", "computing"],
    ["validate"],
    ["errors", "version", "aliases"],
]


def test_imports_go_one_way():
    depth = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    by_name = []
    for path in (ROOT / "srsb_jax").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("srsb_jax"):
                for name in node.names:
                    part = f"{node.module}.{name.name}".split(".")[1]
                    assert part == own or depth[part] > depth[own] or own == "__main__", f"{path} imports {part}"
            elif isinstance(node, ast.Constant) and re.fullmatch(r"srsb_jax\.[\w.]+", str(node.value)):
                by_name += [(own, node.value)] * (node.value.split(".")[1] != own)
    assert by_name == []


def imports():
    """The package's files that each of them imports, anywhere in it."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "srsb_jax").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                members = (f"{node.module}.{each.name}" for each in node.names)
                graph[name] |= {member if member in files else node.module for member in members}
            elif isinstance(node, ast.Import):
                graph[name] |= {each.name for each in node.names}
    return {name: imported & set(files) for name, imported in graph.items()}


def test_no_files_import_each_other_in_a_circle():
    graph = imports()
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("srsb_jax.samplers.rejection") < order.index("srsb_jax.samplers.builtin")  # a deferred import
    graph["srsb_jax.output.result"].add("srsb_jax.report.page")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()


def test_a_design_loads_no_jax():
    script = "import sys, srsb_jax as srsb; srsb.Design(sampler='swap').to_dict(); print('jax' in sys.modules)"
    assert python("-c", script).stdout == "False\n"


def test_the_scan_knows_no_recorder():
    scan = (ROOT / "srsb_jax" / "engine" / "scan.py").read_text(encoding="utf-8")
    import_module("srsb_jax.simulation.simulate")
    assert len(kinds := Recorder.__subclasses__()) > 5
    assert not [kind for kind in kinds if re.search(rf"\b{kind.__name__}\b", scan)]


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import jax
before = dict(jax.config.values)
from srsb_jax import *
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend runs
print(len(jax.devices("cpu")))
"""
    assert python("-c", script).stdout == "3\n"


def test_no_private_part_of_jax_is_used():
    sources = {path: path.read_text(encoding="utf-8") for path in (ROOT / "srsb_jax").rglob("*.py")}
    assert [path for path, text in sources.items() if re.search(r"\bjax(lib)?\._[a-z]|from jax import _", text)] == []
