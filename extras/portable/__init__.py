"""Our own encoders, which are not the paper's: they know no unit and no sensor, so one set of weights fits any network."""
