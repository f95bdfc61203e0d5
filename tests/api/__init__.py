"""Tests of ``pysindy_lct._api``."""
