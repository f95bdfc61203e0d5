"""Tests of ``pysindy_lct._util``."""
