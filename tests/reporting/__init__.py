"""Tests of ``pysindy_lct._reporting``."""
