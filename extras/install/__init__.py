"""Building the wheel, and asking for the optional packages."""
