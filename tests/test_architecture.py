"""The structure that docs/architecture.md describes, read from the source."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pysindy_lct
from pysindy_lct._util import compilation

ROOT = Path(pysindy_lct.__file__).parent

# A part may import itself and the parts on earlier rows.
LAYERS = [
    {"_files", "_limits", "_progress", "_typing", "_unknowns"},
    {"_measuring", "_memory", "_parallel", "_terms"},
    {"_results"},
    {"_warn"},
    {"_records"},
    {"_constraints", "_known", "_problem"},
    {"_equation", "_parts"},
    {"_nested", "_regression", "_settings", "datasets"},
    {"_likelihood", "_stating"},
    {"_search"},
    {"_verdict"},
    {"_discovery"},
    {"_model"},
    {"plotting"},
    {"_estimator"},
    {"_grid_search", "_scoring"},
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


# The stages of reading data, in order, each with the function that runs it.
STAGES = {
    "splitting": "split_records",
    "timing": "time_records",
    "controls": "add_controls",
    "naming": "choose_layout",
    "assembly": "assemble_record",
    "measuring": "add_readings",
    "derivatives": "add_derivatives",
    "history": "read_past",
}
READERS = {"dataset", "queries", "scenario"}
RECORDS = f"{ROOT.name}._records"


def taken_by(member, sources):
    """The names that a file of `_records` imports from these others."""
    pairs = (name.rsplit(".", 1) for name in IMPORTS[f"{RECORDS}.{member}"] if "." in name)
    return {name for home, name in pairs if home.removeprefix(f"{RECORDS}.") in sources}


def test_a_stage_takes_from_the_others_only_an_earlier_result():
    assert {stage: taken_by(stage, {*STAGES, *READERS}) for stage in STAGES} == {
        "splitting": set(),
        "timing": {"Given"},
        "controls": {"Timed"},
        "naming": {"Driven"},
        "assembly": {"Driven"},
        "measuring": set(),
        "derivatives": {"Timed"},
        "history": set(),
    }


def test_what_the_stages_share_knows_nothing_of_them():
    users = {*STAGES, *READERS}
    links = links_within("_records")
    assert ("dataset", "splitting") in links
    assert {(a, b) for a, b in links if a not in users and b in users} == set()


def test_read_dataset_runs_each_stage_once_and_in_order():
    tree = ast.parse((ROOT / "_records" / "dataset.py").read_text(encoding="utf-8"))
    (reader,) = (node for node in tree.body if getattr(node, "name", None) == "read_dataset")
    calls = sorted(
        (node.lineno, node.col_offset, node.func.id)
        for node in ast.walk(reader)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in STAGES.values()
    )
    assert [name for *_, name in calls] == list(STAGES.values())


def test_pandas_is_known_to_no_stage():
    users = {
        member
        for member in members_of("_records")
        if any(name.split(".")[0] == "pandas" for name in IMPORTS[f"{RECORDS}.{member}"])
    }
    # `tables` opens frames, `clock` reads dates, and `frames` hands results back.
    assert users == {"tables", "clock", "frames"}
