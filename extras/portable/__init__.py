"""Our own encoders, not the paper's. They know no unit and no sensor, so they fit any network."""
