"""The demo finds the model that it shows as the truth."""

import re

import matplotlib.pyplot as plt
import pytest

from pysindy_lct.__main__ import main


def test_the_demo_prints_the_found_model_beside_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main([])
    plt.close("all")
    found, truth = capsys.readouterr().out.split("Found:")[1].split("Truth:")
    form = r"\(x\)' = (\S+) x \+ (\S+) x x_tau\nx_tau: mean delay ([\d.]+)"
    for text in (found, truth):
        numbers = [float(number) for number in re.search(form, text).groups()]
        assert numbers == pytest.approx([0.5, -0.01, 4], rel=0.05)
    assert (tmp_path / "pysindy_lct_demo.png").read_bytes().startswith(b"\x89PNG")
