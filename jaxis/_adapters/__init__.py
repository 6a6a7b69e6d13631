"""SciPy and pandas, converted once at the door."""
