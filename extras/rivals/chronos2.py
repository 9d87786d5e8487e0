"""Chronos-2 (Ansari et al. 2025), a pre-trained forecaster of 120 million parameters."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data import Timeline, UserError
from extras.rivals.sample import Entry, Pairs, keep, timed
from extras.serve.effects.known import Known
from harness.fingerprints import digest
from harness.messages import progress

MODEL = "amazon/chronos-2"
LONGEST_CONTEXT = 8192
BATCH = 8  # larger ones are no faster on a CPU
PIECE = 40  # pairs in a file: what a stopped run loses at most


@functools.cache
def pipeline() -> Any:
    from chronos import BaseChronosPipeline

    try:
        return BaseChronosPipeline.from_pretrained(MODEL, device_map="cpu")
    except OSError as error:
        cause = str(error).splitlines()[0]
        remedy = "check the network, or leave it out of --rivals"
        raise UserError(f"could not load {MODEL} ({cause}): {remedy}") from None


def forecast_piece(
    contexts: Tensor, horizon: int, quantiles: list[float], covariates: np.ndarray | None = None
) -> Entry:
    """Each row of (pairs, context) is forecast alone, from its own readings.

    `covariates` is (pairs, covariates, context + horizon).
    """
    model = pipeline()  # loading it is not timed
    tasks: Any = contexts[:, None]
    if covariates is not None:
        tasks = [
            dict(
                target=context.numpy(),
                past_covariates={str(n): x[:-horizon] for n, x in enumerate(columns)},
                future_covariates={str(n): x[-horizon:] for n, x in enumerate(columns)},
            )
            for context, columns in zip(contexts, covariates, strict=True)
        ]

    def forecast() -> np.ndarray:
        found, _ = model.predict_quantiles(
            tasks,
            prediction_length=horizon,
            quantile_levels=quantiles,
            batch_size=BATCH,
        )
        return torch.cat(found).numpy()  # (pairs, H, 3)

    return timed(forecast)


def _covariates(known: Known, pairs: Pairs, offsets: np.ndarray) -> np.ndarray:
    """The holidays are one more, of 0 and 1: (pairs, covariates, offsets)."""
    columns = list(known.covariates.values())
    if known.holidays:
        columns.append(known.is_holiday()[:, None])
    steps = pairs.now.numpy()[:, None] + offsets
    sensor = pairs.sensor.numpy()[:, None]
    found = np.stack([x[steps.clip(0), sensor % x.shape[1]] for x in columns], axis=1)
    return np.where(steps[:, None] < 0, np.nan, found).astype(np.float32)


def enter(
    timeline: Timeline,
    pairs: Pairs,
    horizon: int,
    quantiles: list[float],
    context: int,
    folder: Path,
    known: Known | None = None,
) -> Entry:
    pieces = []
    for start in progress(range(0, len(pairs.now), PIECE), "Chronos-2"):
        piece = pairs.part(start, start + PIECE)
        steps = min(context, int(piece.now.max()))  # none from before the series starts
        contexts = piece.past(timeline, torch.arange(-steps, 0))
        key = digest(MODEL, contexts.nan_to_num(torch.inf).numpy(), horizon, quantiles)
        compute = functools.partial(forecast_piece, contexts, horizon, quantiles)
        if known and (known.holidays or known.covariates):
            covariates = _covariates(known, piece, np.arange(-steps, horizon))
            key = digest(key, covariates)
            compute = functools.partial(compute, covariates)
        pieces.append(keep(folder / f"chronos-2-{key}.npz", compute))
    forecasts = np.concatenate([piece.forecasts for piece in pieces])
    seconds = sum(len(piece.forecasts) / piece.forecasts_a_second for piece in pieces)
    return Entry(forecasts, 0.0, len(forecasts) / seconds, kept=any(piece.kept for piece in pieces))
