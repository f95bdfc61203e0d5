"""Fixtures for all tests."""

import gc
import os
from pathlib import Path

import pytest


def pytest_collection_finish():
    # The imported libraries hold millions of objects, which every full collection would walk.
    gc.freeze()


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real records, which are not part of this repository."""
    folder = os.environ.get("PYSINDY_LCT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real records: set PYSINDY_LCT_DATA to the folder that holds them")
    return Path(folder)
