"""Tests of ``pysindy_lct._data``."""
