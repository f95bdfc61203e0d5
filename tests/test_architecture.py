"""The structure that docs/architecture.md describes, read from the source."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pysindy_lct
from pysindy_lct._memory import compilation

ROOT = Path(pysindy_lct.__file__).parent

# A part may import itself and the parts on earlier rows.
LAYERS = [
    {"_limits", "_parallel", "_typing", "_unknowns"},
    {"_memory", "_terms"},
    {"_results"},
    {"_warn"},
    {"_records"},
    {"_constraints", "_problem"},
    {"_equation", "_parts"},
    {"_nested", "_regression", "_settings", "datasets"},
    {"_likelihood"},
    {"_search"},
    {"_verdict"},
    {"_discovery"},
    {"_model"},
    {"plotting"},
    {"_estimator"},
    {"_grid_search"},
    {"__init__", "__main__"},
]


def module_name(path):
    return ".".join((ROOT.name, *path.relative_to(ROOT).with_suffix("").parts))


def imported_names(path):
    """The full name of all that a file imports, inside functions too."""
    package = module_name(path).rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in node.names)


IMPORTS = {module_name(path): set(imported_names(path)) for path in ROOT.rglob("*.py")}


def home_of(name):
    """The module of ours that a full name is, or is taken from. None for another package's."""
    parent = name.rpartition(".")[0]
    guesses = (name, f"{name}.__init__", parent, f"{parent}.__init__")
    return next((guess for guess in guesses if guess in IMPORTS), None)


GRAPH = {module: set(map(home_of, names)) - {None} for module, names in IMPORTS.items()}


def part_of(module):
    return module.split(".")[1]


def test_no_modules_import_each_other_in_a_cycle():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(IMPORTS)


def test_imports_run_from_later_layers_to_earlier_ones():
    level = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    assert set(map(part_of, IMPORTS)) == set(level)
    links = {(part_of(user), part_of(used)) for user in GRAPH for used in GRAPH[user]}
    assert ("_estimator", "_records") in links
    assert {(a, b) for a, b in links if a != b and level[a] <= level[b]} == set()


@pytest.mark.parametrize(
    ("library", "parts"), [("pandas", {"_records"}), ("matplotlib", {"plotting", "__main__"})]
)
def test_a_library_is_known_only_to_its_parts(library, parts):
    users = {
        part_of(module)
        for module, names in IMPORTS.items()
        if any(name.split(".")[0] == library for name in names)
    }
    assert users == parts


def test_no_module_imports_a_private_name():
    names = set().union(*IMPORTS.values()) - set(IMPORTS)
    assert {name for name in names if name.rpartition(".")[2].startswith("_")} == set()


def links_within(part):
    """Which files or folders of a part import which others."""
    prefix = f"{ROOT.name}.{part}."
    links = {
        (user.split(".")[2], used.split(".")[2])
        for user in GRAPH
        for used in GRAPH[user]
        if user.startswith(prefix) and used.startswith(prefix)
    }
    return {(user, used) for user, used in links if user != used}


def members_of(part):
    return {module.split(".")[2] for module in IMPORTS if part_of(module) == part} - {"__init__"}


def test_simulation_stability_and_export_meet_only_in_the_equation():
    rows = [
        {"derivatives"},
        {"system"},
        {"arguments", "text"},
        {"building"},
        {"export", "simulation", "stability"},
        {"equation"},
    ]
    level = {member: row for row, members in enumerate(rows) for member in members}
    assert members_of("_equation") == set(level)
    links = links_within("_equation")
    assert ("equation", "simulation") in links
    assert {(a, b) for a, b in links if level[a] <= level[b]} == set()


def test_every_source_in_the_cache_fingerprint_exists():
    assert [source for source in compilation._SOURCES if not (ROOT / source).is_file()] == []
