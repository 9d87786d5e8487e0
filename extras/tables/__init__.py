"""From a table as people save it to a Series. series.py calls the rest, in this order:

files, folder    a file's cells, or those of a folder of files; cut_off looks at its end
layout/          the header, and one small recogniser for each way to lay readings out
times            the columns that hold the time; stamps, months, clocks and zones read their cells
sensors          the columns that say whose reading a row is
columns          the columns that hold readings; numbers and markers read their cells
calendars        the columns that run on past the last reading
grid             rows on evenly spaced steps, which spacing finds; sums checks those that add up
plausible        the last guard against a misreading

A table of what is known ahead has its header and times found alike, and then goes another way:

listed_days      a calendar's holidays; truths reads yes and no
covariates       every column on its steps; quantities turns its cells into numbers

names.py has the words by which a column's name gives it away.
"""
