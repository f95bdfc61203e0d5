"""Tests of ``pysindy_lct._model``."""
