"""What the presets set in stage 2, for all but the paper's Graph WaveNet: that has forecast.RECIPES."""

from data import DataArgs
from extras.predictors import find
from extras.serve.flags import Serving
from forecast import RECIPES, ForecastArgs
from harness import Settings
from harness.arguments import layered, names
from harness.run import Run, RunArgs
from model import Predictor

# An entry applies if the preset, the model and the data are all that its name says.
ANY_PREDICTOR: dict[str, Settings] = {
    "small": dict(epochs=3, steps=350, batch=8, mlp_width=128, lr=5e-3, clip=3.0, anneal=True),
    "long": dict(epochs=20, steps=1000, batch=8, mlp_width=128, lr=5e-3, clip=3.0, anneal=True),
    "full": dict(
        epochs=20, steps=1000, batch=8, mix_hours=True, val_stride=7,
        optimizer="muon", lr=2e-3, weight_decay=0.2, beta2=0.95, clip=5.0, anneal=True,
    ),
    "quick": dict(
        epochs=3, steps=300, batch=8, mlp_width=128,
        optimizer="muon", lr=2e-3, weight_decay=0.05, beta2=0.95, clip=5.0, anneal=True,
    ),
    "cpu": dict(
        epochs=6, steps=670, batch=8, mlp_width=128,
        optimizer="muon", lr=2e-3, weight_decay=0.05, beta2=0.95, clip=5.0, anneal=True,
    ),
}  # fmt: skip

# Epoch 0 is the portable encoder's forecast as it stands, so the result is never worse on validation.
ON_A_PORTABLE_ENCODER: dict[str, Settings] = {
    "": dict(validate_first=True),
    "quick": dict(epochs=1, steps=200, pairs=200_000, lr=1e-3),
    "quick gwnet": dict(predict_change=False, graph_limit=1024),
    "cpu": dict(epochs=2, steps=400, pairs=500_000, lr=1e-3),
    "cpu gwnet": dict(predict_change=False, graph_limit=1024),
}

# A predictor's setting of one of these names shares our flag. Any other is the predictor's alone.
SHARED = """
    data data_dir graph graph_kind interval start_time missing channel split input_len horizon
    time_column sensor_column keep_columns drop_columns header date_order decimal encoding sheet
    out preset seed device dtype compile resume overwrite
    model encoders name keep mlp_width curriculum warm_epochs predict to
    epochs steps batch optimizer lr weight_decay beta2 eps clip milestones decay anneal patience
"""


def namesakes(kind: type[Predictor]) -> set[str]:
    """The predictor's settings that take their flag from one of ours."""
    ours = names(RunArgs, ForecastArgs, DataArgs, Serving)
    return names(kind.Config) & ours - set(SHARED.split())


def table(model: str, kind: type[Predictor]) -> dict[str, Settings]:
    """A predictor's presets: those of any, with its own over them."""
    if model == "gwnet":
        return {name: ANY_PREDICTOR[name] | entry for name, entry in kind.presets.items()} | RECIPES
    own = dict(kind.presets)
    published = {
        name.replace("paper", "full", 1): {x: entry[x] for x in names(kind.Config) & entry.keys()}
        for name, entry in own.items()
        if name.split()[:1] == ["paper"]
    }  # its form and size, without its schedule
    small = {
        name.replace("small", "long", 1): entry
        for name, entry in own.items()
        if name.split()[:1] == ["small"]
    }  # `long` trains those sizes for longer
    merged = dict(ANY_PREDICTOR)
    apart = namesakes(kind)
    for layer in published, small, own:
        for name, entry in layer.items():
            entry = {f"Config.{x}" if x in apart else x: value for x, value in entry.items()}
            merged[name] = merged.get(name, {}) | entry
    return merged


def of(run: Run, is_portable: bool) -> Settings:
    """What the run's preset sets: for the stage, then for the predictor, then for the encoders."""
    model = run.flags.get("model", "gwnet")
    kind = find(model)
    words = run.preset, model, run.source.data
    settings = {f"Config.{name}": getattr(kind.Config, name) for name in namesakes(kind)}
    settings |= layered(table(model, kind), *words)
    return settings | layered(ON_A_PORTABLE_ENCODER, *words) if is_portable else settings
