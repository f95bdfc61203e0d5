"""Programs that were written against release 0.1.0 keep working.

``release_0_1_0.json`` has the Python blocks of that release's manual, and its public interface.
"""

import inspect
import json
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pysindy_lct as lct

RELEASE = json.loads((Path(__file__).parent / "release_0_1_0.json").read_text(encoding="utf-8"))


def find(path):
    thing = lct
    for name in path.split("."):
        thing = getattr(thing, name)
    return thing


def describe(function):
    return [
        [
            name,
            p.kind.name,
            None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default)),
        ]
        for name, p in inspect.signature(function).parameters.items()
    ]


@pytest.mark.parametrize("page", RELEASE["blocks"])
def test_a_page_of_its_manual_runs_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "pasted.py"
    script.write_text("\n".join(RELEASE["blocks"][page]), encoding="utf-8")
    assert runpy.run_path(str(script)).keys() & {"lct", "model"}
    plt.close("all")


@pytest.mark.parametrize("path", RELEASE["signatures"])
def test_a_call_of_that_release_still_binds_alike(path):
    then, now = RELEASE["signatures"][path], describe(find(path))
    by_position = [each for each in then if each[1].startswith("POSITIONAL")]
    assert now[: len(by_position)] == by_position
    assert [each for each in then if each not in now] == []
    required = [name for name, kind, default in now if default is None and "VAR" not in kind]
    assert set(required) <= {name for name, _, _ in then}


def test_its_other_members_are_still_there():
    data = lct.datasets.logistic(noise=0.1, step=0.5)
    model = lct.DistributedDelaySINDy().fit(data.x, data.t)
    plain = lct.DistributedDelaySINDy(refine=False)
    search = lct.DelayGridSearch(plain, mean_delay=[4], chain_length=[10]).fit(data.x, data.t)
    things = model, search, model.equation_, model.delays_[0], model.candidates_[0], data
    for thing, names in zip(things, RELEASE["members"].values(), strict=True):
        assert [name for name in names if not hasattr(thing, name)] == []
    assert set(RELEASE["names"]) <= set(lct.__all__)
