"""The weights of the authors' autoencoders, under the names that model.py gives them."""

from pathlib import Path

import torch
from torch import Tensor

from data import UserError
from model import AutoencoderConfig

SIZE = AutoencoderConfig()  # all their files have the paper's
ROWS = 0
COLUMNS = 1


def translate(theirs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Their state dictionary, as that of model.MaskedAutoencoder.

    Their positional encoding has the sensor's half first, where eq. 1 has the time's. Swapping
    the halves of every axis that runs over a token's channels makes up for that exactly.
    """
    left = dict(theirs)
    ours = {}
    dim = SIZE.dim
    inner = SIZE.expand * dim

    def take(name: str, *shape: int) -> Tensor:
        weight = left.pop(name, None)
        if not isinstance(weight, Tensor):
            raise ValueError(f"it lacks {name}")
        if weight.shape != shape:
            raise ValueError(f"its {name} is {tuple(weight.shape)}, not {shape}")
        if not weight.isfinite().all():
            raise ValueError(f"its {name} is not finite")
        return weight.float()

    def swapped(weight: Tensor, *axes: int) -> Tensor:
        return weight.roll([dim // 2] * len(axes), axes)

    def layer(name: str, prefix: str, shape: tuple[int, ...], *axes: int) -> None:
        """A linear layer or a norm, whose `axes` run over a token's channels."""
        weight = take(f"{prefix}weight", *shape).squeeze()
        bias = take(f"{prefix}bias", shape[0])
        ours[f"{name}.weight"] = swapped(weight, *axes)
        ours[f"{name}.bias"] = swapped(bias, ROWS) if ROWS in axes else bias

    ours["mask_token"] = swapped(take("mask_token", 1, 1, 1, dim).flatten(), ROWS)
    layer("patch_embedding", "patch_embedding.input_embedding.", (dim, 1, SIZE.patch_len, 1), ROWS)
    layer("bridge", "enc_2_dec_emb.", (dim, dim), ROWS, COLUMNS)
    layer("output", "output_layer.", (SIZE.patch_len, dim), COLUMNS)
    for stack, depth in (("encoder", SIZE.layers), ("decoder", 1)):
        layer(f"{stack}.norm", f"{stack}_norm.", (dim,), ROWS)
        for n in range(depth):
            here = f"{stack}.layers.{n}"
            there = f"{stack}.transformer_encoder.layers.{n}"
            layer("all_three", f"{there}.self_attn.in_proj_", (3 * dim, dim), COLUMNS)
            for part in ("weight", "bias"):
                query, key_value = ours.pop(f"all_three.{part}").split([dim, 2 * dim])
                ours[f"{here}.query.{part}"] = query
                ours[f"{here}.key_value.{part}"] = key_value
            layer(f"{here}.project", f"{there}.self_attn.out_proj.", (dim, dim), ROWS)
            layer(f"{here}.up", f"{there}.linear1.", (inner, dim), COLUMNS)
            layer(f"{here}.down", f"{there}.linear2.", (dim, inner), ROWS)
            layer(f"{here}.norm1", f"{there}.norm1.", (dim,), ROWS)
            layer(f"{here}.norm2", f"{there}.norm2.", (dim,), ROWS)
    if left:
        raise ValueError(f"it also has {next(iter(left))!r}")
    return ours


def read_weights(path: Path) -> dict[str, Tensor]:
    remedy = "give a TMAE or SMAE file from the folder mask_save of the authors' repository"
    with path.open("rb") as file:
        try:
            saved = torch.load(file, map_location="cpu", weights_only=True)  # it runs no code
        except Exception:
            cause = "is damaged, is no PyTorch file, or holds code, which is never run"
            raise UserError(f"{path} {cause}: {remedy}") from None
    state = saved.get("model_state_dict") if isinstance(saved, dict) else None
    if not isinstance(state, dict):
        raise UserError(f"{path} has no model_state_dict: {remedy}")
    try:
        return translate(state)
    except ValueError as error:
        raise UserError(f"{path} is not their autoencoder, since {error}: {remedy}") from None
