"""Draw every figure that a run allows, as PNG files in its folder: python -m extras.plots RUN"""
