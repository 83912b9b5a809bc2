"""Readers of users' files: NumPy, MATLAB, HDF5, torch and text.

Start at `array_file.ArrayFile`. It asks `formats`, `matlab` or `text_table` for a listing of a file's arrays, each a
`stored.Stored` that is not yet loaded. It then chooses one, loads it, and has `axes.Axes` put its axes in our order.
"""
