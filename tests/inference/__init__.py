"""Tests of ``pysindy_lct._inference``."""
