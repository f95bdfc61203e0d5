"""What plugs into PySINDy, and any PySINDy library as expression trees."""
