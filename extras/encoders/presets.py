"""Stage 2 under `quick` and `cpu`. An encoder's own `forecasting` presets come on top of these."""

from harness.arguments import Settings

FAST: Settings = dict(batch=8, optimizer="muon", lr=2e-3, weight_decay=0.05, beta2=0.95, clip=5.0)
FAST |= dict(anneal=True, mlp_width=128)
QUICK_AND_CPU = {"quick": FAST | dict(epochs=3, steps=300), "cpu": FAST | dict(epochs=6, steps=670)}

# The longest dilation comes first, which leaves the fewest steps to convolve.
SLIM: Settings = dict(channels=16, dilations=(6, 3, 1, 1), skip_width=128, end_width=128)
SLIM |= dict(dropout=0.0, embeddings=True, predict_change=True)

FORECASTING = QUICK_AND_CPU | {"quick gwnet": SLIM, "cpu gwnet": SLIM}
