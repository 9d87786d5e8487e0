"""Draw every figure that a run allows, as PNG files in its folder: python -m extras.plots RUN"""

from extras.plots.command import figures, main
from extras.plots.drawing import BESIDE, UNIT, Figures, canvas, heatmap, subject, ticks, when
from extras.plots.encoders import attention, cosines, positions, reconstruction, similarity
from extras.plots.predictors import learned_by_predictor, tsne
from extras.plots.results import errors_by_horizon, forecasts, learning_curves
from extras.plots.views import __getattr__  # noqa: F401 (it serves the last two names)

__all__ = ["figures", "main"]
__all__ += ["BESIDE", "UNIT", "Figures", "canvas", "heatmap", "subject", "ticks", "when"]
__all__ += ["attention", "cosines", "positions", "reconstruction", "similarity"]
__all__ += ["learned_by_predictor", "tsne", "errors_by_horizon", "forecasts", "learning_curves"]
__all__ += ["attention_weights", "one_row"]
