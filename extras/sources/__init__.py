"""Where readings and road graphs come from: downloads, tables, and a look at what was read."""
