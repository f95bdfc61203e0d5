"""Tests of ``pysindy_lct._pysindy``."""
