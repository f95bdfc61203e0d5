"""Tests of ``pysindy_lct._equation``."""
