"""The other predictors and TSFormer, under `paper`, beside what their authors' code computed."""

from dataclasses import replace

import pytest
import torch

from extras.encoders.variants import TSFormer
from extras.predictors import find, step
from extras.tests.test_authors import agree, pytestmark, tensors  # noqa: F401 (it skips these too)
from harness.arguments import build, layered
from model import Batch, Forecaster, Task

TASK = Task(12, 12, 12, 300, 288, 7, 0.0, 1.0, 40)
MEAN = 230
STD = 146


class Fixture:
    """Their inputs and outputs as attributes; their weights, to be put under our names in `ours`."""

    def __init__(self, name):
        arrays = tensors(name)
        vars(self).update(arrays)
        self.weights = {key.removeprefix("weights/"): x for key, x in arrays.items()}
        self.ours = {}

    def batch(self, **more):
        batch = Batch(self.x[..., 0], self.clock.long(), {}, None, None)
        return batch._replace(**more)

    def matrix(self, name):
        """A convolution over k steps becomes a product with those steps side by side."""
        weight = self.weights[f"{name}.weight"]
        return weight[:, :, 0].mT.flatten(1) if weight.ndim == 4 else weight

    def layer(self, name, *parts):
        self.ours[f"{name}.weight"] = torch.cat([self.matrix(part) for part in parts])
        self.ours[f"{name}.bias"] = torch.cat([self.weights[f"{part}.bias"] for part in parts])

    def batch_norm(self, name, theirs):
        self.layer(name, theirs)
        for part in ("running_mean", "running_var"):
            self.ours[f"{name}.{part}"] = self.weights[f"{theirs}.{part}"]

    def mlp(self, name, theirs):
        self.layer(f"{name}.0", f"{theirs}.0")
        self.layer(f"{name}.2", f"{theirs}.2")

    def fill(self, net):
        """Every weight of the net must have been named."""
        net.load_state_dict(self.ours)
        self.ours = {}
        return net.eval()


def under_paper(name, task=TASK, **sizes):
    kind = find(name)
    settings = layered(kind.presets, "paper", "PEMS08") | sizes
    return kind(task, build(kind.Config, settings))


def run(net, batch):
    return net.head(net.hidden(batch), batch)


def loss_in_units(net, batch, target):
    return net.loss(run(net, batch) * STD + MEAN, target, batch)


def test_stid():
    theirs = Fixture("stid")
    theirs.layer("series", "time_series_emb_layer")
    by_step = theirs.ours["series.weight"].view(32, 12, 3) * torch.tensor([1, 1, 7])
    theirs.ours["series.weight"] = torch.cat([by_step[..., 0], by_step[..., 1:].flatten(1)], 1)
    tables = {"sensor": "node", "calendar.0": "time_in_day", "calendar.1": "day_in_week"}
    for name, table in tables.items():
        theirs.ours[f"{name}.weight"] = theirs.weights[f"{table}_emb"]
    for n in range(3):
        theirs.layer(f"blocks.{n}.0", f"encoder.{n}.fc1")
        theirs.layer(f"blocks.{n}.3", f"encoder.{n}.fc2")
    theirs.layer("output", "regression_layer")
    net = theirs.fill(under_paper("stid"))
    agree(run(net, theirs.batch()), theirs.y)
    known = theirs.target.where(theirs.target != 0, torch.nan)
    agree(loss_in_units(net, theirs.batch(), known), theirs.loss.float())


def test_staeformer():
    theirs = Fixture("staeformer")
    theirs.layer("value", "input_proj")
    theirs.ours["value.weight"] *= torch.tensor([1, 1, 7])
    theirs.ours["calendar.0.weight"] = theirs.matrix("tod_embedding")
    theirs.ours["calendar.1.weight"] = theirs.matrix("dow_embedding")
    theirs.ours["adaptive"] = theirs.weights["adaptive_embedding"]
    parts = dict(query=["attn.FC_Q"], key_value=["attn.FC_K", "attn.FC_V"])
    parts |= dict(project=["attn.out_proj"], up=["feed_forward.0"], down=["feed_forward.2"])
    parts |= dict(norm1=["ln1"], norm2=["ln2"])
    for stack, letter in (("along_time", "t"), ("along_sensors", "s")):
        for n in range(3):
            for name, pieces in parts.items():
                sources = [f"attn_layers_{letter}.{n}.{piece}" for piece in pieces]
                theirs.layer(f"{stack}.{n}.{name}", *sources)
    theirs.layer("output", "output_proj")
    net = theirs.fill(under_paper("staeformer", dim=8, adaptive_dim=24, inner=64))
    agree(run(net, theirs.batch()), theirs.y)
    agree(loss_in_units(net, theirs.batch(), theirs.target), theirs.loss.float())  # 0 counts there


def their_dcrnn(theirs, graph):
    for stack in ("encoder", "decoder"):
        for n in range(2):
            cell = f"{stack}_model.dcgru_layers.{n}"
            for name, outputs in (("gates", 128), ("candidate", 64)):
                inputs = 640 if n else {"encoder": 330, "decoder": 325}[stack]
                weight = theirs.weights[f"{cell}.gconv_weight_({inputs}, {outputs})"]
                by_hop = weight.view(-1, 5, outputs).permute(2, 1, 0)
                theirs.ours[f"{stack}.{n}.{name}.weight"] = by_hop.flatten(1)
                bias = theirs.weights[f"{cell}.gconv_biases_{outputs}"]
                theirs.ours[f"{stack}.{n}.{name}.bias"] = bias
    theirs.layer("output", "decoder_model.projection_layer")
    return theirs.fill(under_paper("dcrnn", replace(TASK, graph=graph), sampling=10**9))


def test_dcrnn():
    theirs = Fixture("dcrnn")
    net = their_dcrnn(theirs, theirs.graph)
    agree(run(net, theirs.batch()), theirs.y)
    agree(run(net, theirs.batch(target=theirs.truth)), theirs.y_taught)
    symmetric = their_dcrnn(theirs, theirs.graph_symmetric)
    agree(run(symmetric, theirs.batch()), theirs.y_symmetric)
    assert sum(weight.numel() for weight in symmetric.parameters()) == 372_353


def test_dcrnn_with_encoders():
    theirs = Fixture("dcrnn")
    task = replace(TASK, encoders={"temporal": (168, 96), "spatial": (168, 96)})
    inner = find("dcrnn").presets["paper"]["mlp_width"]
    model = Forecaster(their_dcrnn(theirs, theirs.graph), task, 1, inner)
    for axis in task.encoders:
        theirs.mlp(axis, f"fc_his_{axis[0]}")
        for name in (f"{axis}.2.weight", f"{axis}.2.bias"):  # their rows are (unit, layer)
            theirs.ours[name] = (
                theirs.ours[name].unflatten(0, (64, 2)).transpose(0, 1).flatten(0, 1)
            )
    theirs.fill(model.mlps)
    representations = dict(zip(task.encoders, theirs.representations.chunk(2, -1), strict=True))
    agree(model(theirs.batch(representations=representations)), theirs.y_joined)


@pytest.mark.parametrize("flags, output", [({}, "y"), ({"transposed": True}, "y_first_commit")])
def test_mtgnn(flags, output):
    theirs = Fixture("mtgnn")
    theirs.ours["learner.embeddings"] = torch.stack([theirs.matrix(f"gc.emb{n}") for n in (1, 2)])
    plain = {"learner.maps.0": "gc.lin1", "learner.maps.1": "gc.lin2", "start": "start_conv"}
    plain |= dict(first_skip="skip0", last_skip="skipE", end="end_conv_1", output="end_conv_2")
    for name, source in plain.items():
        theirs.layer(name, source)
    for n in range(3):
        theirs.layer(f"blocks.{n}.skip", f"skip_convs.{n}")
        theirs.layer(f"blocks.{n}.along", f"gconv1.{n}.mlp.mlp")
        theirs.layer(f"blocks.{n}.against", f"gconv2.{n}.mlp.mlp")
        for k in range(4):
            branch = f"blocks.{n}.branches.{k}"
            theirs.layer(branch, f"filter_convs.{n}.tconv.{k}", f"gate_convs.{n}.tconv.{k}")
            for name in (f"{branch}.weight", f"{branch}.bias"):  # filters and gates alternate
                theirs.ours[name] = torch.stack(theirs.ours[name].chunk(2), 1).flatten(0, 1)
        for part in ("weight", "bias"):
            norm = theirs.weights[f"norm.{n}.{part}"]
            theirs.ours[f"blocks.{n}.norm.{part}"] = norm.permute(1, 2, 0)
    net = theirs.fill(under_paper("mtgnn", neighbours=4, **flags))
    agree(net.learner(), theirs.graph)
    agree(run(net, theirs.batch()), getattr(theirs, output))


def their_tsformer(theirs, layers, prefix=""):
    def weight(name):
        return theirs.weights[prefix + name]

    theirs.ours["mask_token"] = weight("mask_token").flatten()
    theirs.ours["positions"] = weight("positional_encoding.position_embedding")[:24]
    for part in ("weight", "bias"):
        embedding = weight(f"patch_embedding.input_embedding.{part}")
        theirs.ours[f"patch_embedding.{part}"] = embedding.squeeze()
    theirs.layer("bridge", f"{prefix}enc_2_dec_emb")
    theirs.layer("output", f"{prefix}output_layer")
    parts = dict(project="self_attn.out_proj", up="linear1", down="linear2")
    parts |= dict(norm1="norm1", norm2="norm2")
    for stack, depth in (("encoder", layers), ("decoder", 1)):
        theirs.layer(f"{stack}.norm", f"{prefix}{stack}_norm")
        for n in range(depth):
            here = f"{stack}.layers.{n}"
            there = f"{stack}.transformer_encoder.layers.{n}"
            for name, source in parts.items():
                theirs.layer(f"{here}.{name}", f"{prefix}{there}.{source}")
            for part in ("weight", "bias"):
                all_three = weight(f"{there}.self_attn.in_proj_{part}")
                theirs.ours[f"{here}.query.{part}"] = all_three[:32]
                theirs.ours[f"{here}.key_value.{part}"] = all_three[32:]
    settings = layered(TSFormer.presets, "paper", "tsformer", "PEMS08")
    settings |= dict(history=288, patch_len=12, dim=32, layers=layers)
    return theirs.fill(TSFormer("tsformer", build(TSFormer.Config, settings), TASK))


def test_tsformer():
    theirs = Fixture("tsformer")
    net = their_tsformer(theirs, 4)
    mask = theirs.visible.long(), theirs.hidden.long()
    restored, _ = net.restore(theirs.history, mask=mask)
    guesses = net.patchify(restored)[:, :, mask[1]]
    agree(guesses.reshape(2, 12, 216).mT, theirs.restored)
    agree(net(theirs.history, mask=mask) * STD, theirs.loss.float())
    agree(net.represent(theirs.history, keep=0), theirs.representations.flatten(2))


def their_step(theirs, task):
    def backend(name, *parts):
        theirs.layer(f"predictor.backend.{name}", *(f"backend.{part}" for part in parts))

    backend("start", "start_conv")
    backend("end", "end_conv_1")
    backend("output", "end_conv_2")
    for n in range(8):
        backend(f"layers.{n}.gated", f"filter_convs.{n}", f"gate_convs.{n}")
    for n in range(7):
        backend(f"layers.{n}.mix", f"gconv.{n}.mlp.mlp")
        theirs.batch_norm(f"predictor.backend.layers.{n}.norm", f"backend.bn.{n}")
    skips = [f"backend.skip_convs.{n}" for n in range(8)]
    ours = {"backend.skip.weight": torch.cat([theirs.matrix(skip) for skip in skips], 1)}
    ours["backend.skip.bias"] = sum(theirs.weights[f"{skip}.bias"] for skip in skips)
    ours["backend.source"] = theirs.weights["backend.nodevec2"].T
    ours["backend.target"] = theirs.weights["backend.nodevec1"]

    learner = "discrete_graph_learning"
    layers = {"convolve.0": "conv1", "convolve.3": "conv2", "whole": "fc", "logits": "fc_cat"}
    for name, source in layers.items():
        theirs.layer(f"predictor.learner.{name}", f"{learner}.{source}")
    for name, source in {"convolve.2": "bn1", "convolve.5": "bn2", "_norm.1": "bn3"}.items():
        theirs.batch_norm(f"predictor.learner.{name}", f"{learner}.{source}")
    receiver, sender = theirs.matrix(f"{learner}.fc_out").chunk(2, 1)
    ours |= {"learner.receiver.weight": receiver, "learner.sender.weight": sender}
    ours["learner.sender.bias"] = theirs.weights[f"{learner}.fc_out.bias"]
    ours["learner.series"] = theirs.series.T[:, None]

    theirs.ours |= {f"predictor.{name}": weight for name, weight in ours.items()}
    theirs.mlp("mlps.tsformer", "backend.fc_his")
    sizes = dict(channels=16, skip_width=64, end_width=128, neighbours=3)
    return theirs.fill(Forecaster(under_paper("step", task, **sizes), task, 1, 64))


def test_step(monkeypatch):
    theirs = Fixture("step")
    patches = (
        their_tsformer(theirs, 2, "tsformer.").represent(theirs.history, 0).unflatten(2, (24, 32))
    )
    model = their_step(theirs, replace(TASK, encoders={"tsformer": (24, 32)}))
    net = model.predictor
    batch = theirs.batch(representations={"tsformer": patches[:, :, -1]}, encode=lambda _: patches)
    agree(net.learner.series_features(), theirs.features)
    agree(net.learner(None).expand(3, -1, -1, -1), theirs.logits)
    agree(net.sample_graph(batch), theirs.graph.float())
    agree(model(batch), theirs.y)

    # The regulariser, which only training computes. Their layers stayed in evaluation.
    targets = []
    nearest = step.nearest
    monkeypatch.setattr(
        step, "nearest", lambda *given: targets.append(nearest(*given)) or targets[0]
    )
    net.training = True
    net.sample_graph(batch)
    agree(targets[0], theirs.nearest.float())
    agree(net.penalty, theirs.graph_loss.float())
    known = theirs.target.where(theirs.target != 0, torch.nan)
    loss = net.loss(theirs.y * STD + MEAN, known, batch._replace(epoch=7))
    agree(loss, theirs.loss.float())
    penalties = [net.loss(theirs.y, theirs.y, batch._replace(epoch=n)) for n in range(1, 14)]
    agree(torch.stack(penalties) / net.penalty, theirs.fade.float())
    agree(net.learner.train().series_features(), theirs.features_training)
