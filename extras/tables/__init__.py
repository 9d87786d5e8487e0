"""From a table as people save it to a Series.

files.py finds the cells, layout.py the header, numbers.py and times.py say what the cells mean,
series.py decides which columns are sensors, and grid.py puts the rows on evenly spaced steps.
"""
