"""The method as published, from torch's stock layers: the baseline of extras/bench.py."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from model import position_encoding, transitions


class PlainAutoencoder(nn.Module):
    def __init__(self, spatial: bool, sensors: int, patches: int) -> None:
        super().__init__()
        self.spatial, self.embed, self.bridge, self.output = (
            spatial,
            nn.Linear(12, 96),
            nn.Linear(96, 96),
            nn.Linear(96, 12),
        )
        layer = nn.TransformerEncoderLayer(
            96, 4, 384, dropout=0.1, batch_first=True
        )  # batch_first: its fast path
        self.encoder, self.decoder = (
            nn.TransformerEncoder(layer, n, nn.LayerNorm(96)) for n in (4, 1)
        )
        self.mask_token = nn.Parameter(torch.zeros(96))
        self.position = nn.Buffer(
            position_encoding(torch.arange(patches)[None], torch.arange(sensors)[None], 96)
        )

    def rows(self, x: Tensor) -> Tensor:
        return (x.transpose(1, 2) if self.spatial else x).flatten(0, 1)

    def represent(self, x: Tensor) -> Tensor:  # (B, N, P, L) → (B, N, D)
        encoded = self.encoder(self.rows(self.embed(x) + self.position) * math.sqrt(96)).unflatten(
            0, (len(x), -1)
        )
        return encoded[:, -1] if self.spatial else encoded[:, :, -1]

    def forward(self, x: Tensor) -> Tensor:
        tokens, position = (
            self.rows(self.embed(x) + self.position),
            self.rows(self.position.expand(len(x), -1, -1, -1)),
        )
        order = torch.randperm(tokens.shape[1], device=x.device)
        hidden, visible = order.tensor_split([len(order) // 4])
        shown = self.bridge(self.encoder(tokens[:, visible] * math.sqrt(96))) + position[:, visible]
        decoded = self.decoder(
            torch.cat([shown, self.mask_token + position[:, hidden]], 1) * math.sqrt(96)
        )
        return F.l1_loss(self.output(decoded)[:, len(visible) :], self.rows(x)[:, hidden])


class PlainWaveNet(nn.Module):
    def __init__(self, graph: Tensor) -> None:
        super().__init__()
        dilations = (1, 2) * 4
        self.roads = nn.Buffer(transitions(graph).expand(2, -1, -1).clone())
        self.source, self.target = (
            nn.Parameter(torch.randn(len(graph), 10)),
            nn.Parameter(torch.randn(10, len(graph))),
        )
        self.start = nn.Conv2d(2, 32, 1)
        self.filters, self.gates = (
            nn.ModuleList(nn.Conv2d(32, 32, (1, 2), dilation=d) for d in dilations) for _ in "fg"
        )
        self.skips = nn.ModuleList(nn.Conv2d(32, 256, 1) for _ in dilations)
        self.mixes = nn.ModuleList(nn.Conv2d(7 * 32, 32, 1) for _ in dilations)
        self.norms = nn.ModuleList(nn.BatchNorm2d(32) for _ in dilations)
        self.mlps = nn.ModuleList(
            nn.Sequential(nn.Linear(96, 512), nn.ReLU(), nn.Linear(512, 256), nn.ReLU())
            for _ in "ts"
        )
        self.end = nn.Sequential(
            nn.ReLU(), nn.Conv2d(256, 512, 1), nn.ReLU(), nn.Conv2d(512, 12, 1)
        )

    def forward(
        self, x: Tensor, representations: list[Tensor]
    ) -> Tensor:  # (B, 2, N, T) → (B, H, N, 1)
        supports = [*self.roads, (self.source @ self.target).relu().softmax(1)]
        x, skip = self.start(F.pad(x, (1, 0))), x.new_zeros(1)
        for signal, gate, to_skip, mix, norm in zip(
            self.filters, self.gates, self.skips, self.mixes, self.norms, strict=True
        ):
            hops = [signal(x).tanh() * gate(x).sigmoid()]
            skip = to_skip(hops[0]) + skip[..., -hops[0].shape[-1] :]
            for support in supports:
                hops.append(torch.einsum("mn,bcnt->bcmt", support, hops[0]))
                hops.append(torch.einsum("mn,bcnt->bcmt", support, hops[-1]))
            x = norm(F.dropout(mix(torch.cat(hops, 1)), 0.3) + x[..., -hops[0].shape[-1] :])
        for mlp, representation in zip(self.mlps, representations, strict=True):
            skip = skip + mlp(representation).mT[..., None]
        return self.end(skip)
