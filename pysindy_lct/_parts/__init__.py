"""What plugs into PySINDy: libraries, an optimizer and a derivative."""
