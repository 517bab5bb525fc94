"""Checkpoints from elsewhere. Each is built here from its format's own keys, and run by a reading of its own."""

import os
import pickle
from itertools import pairwise
from pathlib import Path

import msgspec
import pytest
import safetensors.torch
import torch
from torch.nn import functional as F

from tests.models.small import lively
from tests.support import refusal
from vsr_deploy.bundle import Provenance
from vsr_deploy.errors import ModelError
from vsr_deploy.models.checkpoint import NamedModel, load_flow_weights, load_model, model_in, read_tensors, save_weights

FILE = Path("model.pth")
WIDTH = 4


class Checkpoint(dict):
    """A state dict that draws each convolution when it is first used."""

    def conv(self, key, x, outputs=WIDTH, size=3, gain=1):
        if f"{key}.weight" not in self:
            self[f"{key}.weight"] = gain * torch.randn(outputs, x.shape[1], size, size) / (size * x.shape[1] ** 0.5)
            self[f"{key}.bias"] = 0.1 * torch.randn(outputs)
        return F.conv2d(x, self[f"{key}.weight"], self[f"{key}.bias"], padding=size // 2)


def leaky(x):
    return F.leaky_relu(x, 0.1)


def stan(frames, scale=4):
    """The state dict of a small STAN, and what it makes of four or more frames."""
    net = Checkpoint(gamma=torch.tensor([0.3]))
    net.conv("kconv4.0", torch.zeros(1, 9 * WIDTH, 1, 1), size=1)

    def blocks(x, *keys):
        for key in keys:
            x = x + net.conv(f"{key}.stem.2", leaky(net.conv(f"{key}.stem.0", x)))
        return x

    def filtered(p, guide):
        hidden = blocks(leaky(net.conv("fac_warp.0.0", guide)), "fac_warp.1", "fac_warp.2")
        filters = leaky(net.conv("fac_warp.3.0", hidden, 9 * WIDTH, 1, gain=0.1))
        patches = F.unfold(F.pad(p, (1, 1, 1, 1), mode="replicate"), 3).view_as(filters)
        return (patches * filters).unflatten(1, (WIDTH, 9)).sum(2)

    def group(key, x):
        y = x
        for body in (f"{key}.body.{block}.body" for block in range(3)):
            r = net.conv(f"{body}.2", net.conv(f"{body}.0", y).relu())
            squeezed = net.conv(f"{body}.3.conv_du.0", F.adaptive_avg_pool2d(r, 1), 2, 1).relu()
            y = y + r * net.conv(f"{body}.3.conv_du.2", squeezed, size=1).sigmoid()
        return x + net.conv(f"{key}.body.3", y)

    padded = torch.cat([frames[1:4].flip(0), frames, frames[-4:-1].flip(0)])
    state = None
    results = []
    for index, centre in enumerate(frames.split(1)):
        window = padded[index : index + 7].flatten(0, 1)[None]
        x = blocks(net.conv("head.1", net.conv("head.0", window)), "head.2", "head.3")
        c = net.conv("ex", centre)
        p = net.conv("fea", torch.cat([x, c], 1) if state is None else state)
        state = torch.cat([c, filtered(p, filtered(p, filtered(p, x)))], 1)
        f = s = net.conv("fea", state)
        for key in "RG.0", "RG.1":
            f = group(key, f) + net["gamma"] * s
        f = net.conv("tail.0", net.conv("conv_last", f) + s)
        for key in ["tail.1.0", "tail.1.2"][: scale // 2]:
            f = F.pixel_shuffle(net.conv(key, f, 4 * WIDTH), 2)
        results.append(net.conv("tail.2", f, 3) + F.interpolate(centre, scale_factor=scale, mode="bilinear"))
    return dict(net), torch.cat(results)


def warped(image, flow, padding):
    height, width = image.shape[-2:]
    rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    x = (columns + flow[:, 0]) / max(width - 1, 1)
    y = (rows + flow[:, 1]) / max(height - 1, 1)
    return F.grid_sample(image, 2 * torch.stack([x, y], -1) - 1, padding_mode=padding, align_corners=True)


def basicvsr(frames, mmagic):
    """The state dict of a small BasicVSR, and what it makes of frames of up to 32×32."""
    net = Checkpoint()
    height, width = frames.shape[-2:]
    mean, std = (torch.tensor(rgb).reshape(1, 3, 1, 1) for rgb in ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)))
    net |= {"spynet.mean": mean, "spynet.std": std}

    def spynet(*pair):
        pair = [(F.interpolate(frame, (32, 32), mode="bilinear") - mean) / std for frame in pair]
        flow = torch.zeros(1, 2, 1, 1)
        for level in range(6):
            frame, other = (F.avg_pool2d(side, 32 >> level) for side in pair)
            flow = 2 * F.interpolate(flow, 1 << level, mode="bilinear", align_corners=True)
            x = torch.cat([frame, warped(other, flow, "border"), flow], 1)
            for layer, outputs in enumerate((32, 64, 32, 16, 2)):
                key = f"spynet.basic_module.{level}.basic_module." + (f"{layer}.conv" if mmagic else f"{2 * layer}")
                x = net.conv(key, x.relu() if layer else x, outputs, 7)
            flow = flow + x
        return F.interpolate(flow, (height, width), mode="bilinear") * torch.tensor([width, height])[:, None, None] / 32

    def propagate(direction, ordered):
        main = f"{direction}_{'resblocks' if mmagic else 'trunk'}.main"
        features = []
        for last, frame in pairwise([None, *ordered]):
            if last is None:
                x = torch.zeros(1, WIDTH, height, width)
            else:
                x = warped(features[-1], spynet(frame, last), "zeros")
            x = leaky(net.conv(f"{main}.0", torch.cat([frame, x], 1)))
            for block in f"{main}.2.0", f"{main}.2.1":
                x = x + net.conv(f"{block}.conv2", net.conv(f"{block}.conv1", x).relu())
            features.append(x)
        return torch.cat(features)

    both = propagate("backward", frames.flip(0).split(1)).flip(0), propagate("forward", frames.split(1))
    x = leaky(net.conv("fusion", torch.cat(both, 1), size=1))
    for number in 1, 2:
        key = f"upsample{number}.upsample_conv" if mmagic else f"upconv{number}"
        x = leaky(F.pixel_shuffle(net.conv(key, x, 4 * WIDTH), 2))
    residual = net.conv("conv_last", leaky(net.conv("conv_hr", x)), 3)
    return dict(net), residual + F.interpolate(frames, scale_factor=4, mode="bilinear")


@pytest.fixture
def frames():
    torch.manual_seed(0)
    return torch.rand(4, 3, 9, 14)


def assert_loads(name, frames, expected):
    named = load_model(name, None, None, FILE)
    assert named.provenance.trained
    torch.testing.assert_close(named.model(frames[None])[0], expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("scale", "prefix", "zipped"), [(4, "", True), (2, "module.", False)])
def test_the_stan_authors_checkpoint(frames, scale, prefix, zipped):
    tensors, expected = stan(frames, scale)
    optimizer = torch.optim.Adam([torch.zeros(1)]).state_dict()
    stored = {"model": {prefix + key: tensor for key, tensor in tensors.items()}, "optimizer": optimizer}
    torch.save(stored, FILE, _use_new_zipfile_serialization=zipped)
    assert_loads("stan", frames, expected)


@pytest.mark.parametrize("mmagic", [False, True])
def test_basicvsr_and_its_spynet(frames, mmagic):
    tensors, expected = basicvsr(frames, mmagic)
    prefixed = {f"generator.{key}": tensor for key, tensor in tensors.items()} | {"step_counter": torch.zeros(1)}
    torch.save({"meta": {"iter": 1}, "state_dict": prefixed} if mmagic else {"params": tensors}, FILE)
    assert_loads("basicvsr", frames, expected)

    source = load_model("basicvsr", None, None, FILE)
    torch.save({key[7:]: tensor for key, tensor in tensors.items() if key.startswith("spynet.")}, "spynet.pth")
    save_weights(source, Path("own.safetensors"))
    for path in FILE, Path("spynet.pth"), Path("own.safetensors"):
        named = NamedModel("ervsnet", "paper", lively("ervsnet"), Provenance(False, "random"))
        load_flow_weights(named, path)
        torch.testing.assert_close(named.model.flow.state_dict(), source.model.flow.state_dict())


def draw_stack(net, key, inputs, blocks):
    x = net.conv(f"{key}.main.0", torch.zeros(1, inputs, 1, 1))
    for block in range(blocks):
        net.conv(f"{key}.main.2.{block}.conv2", net.conv(f"{key}.main.2.{block}.conv1", x))


def test_realbasicvsr_is_basicvsr_on_cleaned_frames_and_takes_the_moving_average(frames):
    net = Checkpoint()
    x = leaky(net.conv("image_cleaning.0.main.0", frames))
    x = x + net.conv("image_cleaning.0.main.2.0.conv2", net.conv("image_cleaning.0.main.2.0.conv1", x).relu())
    inner, expected = basicvsr(frames + net.conv("image_cleaning.1", x, 3), mmagic=True)
    tensors = net | {f"basicvsr.{key}": tensor for key, tensor in inner.items()}
    stored = {f"generator_ema.{key}": tensor for key, tensor in tensors.items()}
    stored |= {f"generator.{key}": 0 * tensor for key, tensor in tensors.items()}
    torch.save({"state_dict": stored | {"discriminator.conv_0.weight": torch.zeros(1)}}, FILE)
    assert_loads("realbasicvsr", frames, expected)


def basicvsrpp_tensors(frames):
    """Only the keys and the shapes. test_references.py holds what they compute against the authors' code."""
    shared = "spynet.", "upsample", "conv_hr.", "conv_last."
    net = Checkpoint(
        {key: tensor for key, tensor in basicvsr(frames, mmagic=True)[0].items() if key.startswith(shared)}
    )
    draw_stack(net, "feat_extract", 3, blocks=2)
    draw_stack(net, "reconstruction", 5 * WIDTH, blocks=3)
    for index, branch in enumerate(["backward_1", "forward_1", "backward_2", "forward_2"]):
        draw_stack(net, f"backbone.{branch}", (2 + index) * WIDTH, blocks=1)
        net.conv(f"deform_align.{branch}", torch.zeros(1, 2 * WIDTH, 1, 1))
        x = torch.zeros(1, 3 * WIDTH + 4, 1, 1)
        for layer, outputs in (0, WIDTH), (2, WIDTH), (4, WIDTH), (6, 27 * 2):
            x = net.conv(f"deform_align.{branch}.conv_offset.{layer}", x, outputs)
    return dict(net)


def test_the_sizes_of_basicvsrpp_come_from_its_tensors(frames):
    torch.save({"state_dict": basicvsrpp_tensors(frames)}, FILE)
    assert model_in(FILE) == "basicvsrpp"
    config = load_model("basicvsrpp", None, None, FILE).model.config
    assert (config.extraction_blocks, config.blocks, config.reconstruction_blocks) == (2, 1, 3)
    assert (config.channels, config.offset_groups) == (WIDTH, 2)


def test_a_basicvsrpp_that_does_not_enlarge_is_refused_as_such(frames):
    torch.save(basicvsrpp_tensors(frames) | {"feat_extract.0.weight": torch.zeros(WIDTH, 3, 3, 3)}, FILE)
    assert "keeps the frame's size" in refusal("export", "--weights", FILE)


@pytest.mark.parametrize("scale", [4, 2])
def test_animesr_with_one_block_at_each_size(frames, scale):
    frames = frames[..., :8, :12]
    net = Checkpoint()
    planes = 3 * scale**2

    def row(size, x):
        block = f"recurrent_cell.body_s{size}_first.0"
        x = x + net.conv(f"{block}.conv2", net.conv(f"{block}.conv1", x).relu())
        return F.interpolate(x, scale_factor=size, mode="bilinear")

    pictures = [torch.zeros(1, 3, 8 * scale, 12 * scale)]
    state = torch.zeros(1, WIDTH, 8, 12)
    for window in [0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 3]:
        x = torch.cat([frames[window].flatten(0, 1)[None], F.pixel_unshuffle(pictures[-1], scale), state], 1)
        full = leaky(net.conv("recurrent_cell.conv_s1_first.0", x))
        half = leaky(net.conv("recurrent_cell.conv_s2_first.0", full))[..., ::2, ::2]
        quarter = leaky(net.conv("recurrent_cell.conv_s4_first.0", half))[..., ::2, ::2]
        x = torch.cat([row(1, full), row(2, half), row(4, quarter)], 1)
        x = leaky(net.conv("recurrent_cell.fusion.0", x, 2 * (planes + WIDTH)))
        x = net.conv("recurrent_cell.fusion.2", x, planes + WIDTH)
        base = F.interpolate(frames[None, window[1]], scale_factor=scale, mode="bilinear")
        pictures.append(base + F.pixel_shuffle(x[:, :planes], scale))
        state = leaky(x[:, planes:])
    torch.save(dict(net), FILE)
    assert_loads("animesr", frames, torch.cat(pictures[1:]))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"RG.1.body.3.weight": None}, "no tensor RG.1.body.3.weight of shape (4, 4, 3, 3)"),
        ({"fea.weight": torch.zeros(4, 9, 3, 3)}, "fea.weight has shape (4, 9, 3, 3), not (4, 8, 3, 3)"),
        ({"extra": torch.zeros(2)}, "a tensor extra of shape (2,)"),
        ({"gamma": torch.zeros(1).long()}, "gamma is not a plain tensor"),
        ({"head.0.weight": torch.zeros(3)}, "no convolution head.0.weight"),
        ({"RG.9999.body.0.weight": torch.zeros(1)}, "groups"),
    ],
)
def test_a_mismatch_names_the_files_own_key(frames, changes, cause):
    torch.save({"model": stan(frames)[0] | changes}, FILE)
    assert cause in refusal("export", "--model", "stan", "--weights", FILE)


def test_a_checkpoint_of_another_model_says_which(frames):
    torch.save(stan(frames)[0], FILE)
    assert "holds stan" in refusal("export", "--model", "pgmh", "--weights", FILE, exit_code=2)
    unknown = {"conv.weight": torch.zeros(1), 3: torch.zeros(1)}
    for stored, reason in ([1, 2], "no named tensors"), (unknown, "not a checkpoint of STAN or BasicVSR"):
        torch.save(stored, FILE)
        assert reason in refusal("export", "--model", "stan", "--weights", FILE)


class Call:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    "write",
    [
        lambda stored: torch.save(stored, FILE),
        lambda stored: torch.save(stored, FILE, _use_new_zipfile_serialization=False),
        lambda stored: FILE.write_bytes(pickle.dumps(stored, 2)),
    ],
)
def test_a_pickled_call_is_refused_and_not_run(frames, write, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    write({"model": stan(frames)[0], "optimizer": Call()})
    assert "would run code" in refusal("export", "--model", "stan", "--weights", FILE)
    with pytest.raises(ModelError, match="would run code"):
        load_flow_weights(NamedModel("ervsnet", "paper", lively("ervsnet"), Provenance(False, "random")), FILE)
    assert not Path("ran").exists()


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("kept", [5, 40, 3000, -10])
def test_a_truncated_checkpoint(frames, zipped, kept):
    torch.save(stan(frames)[0], FILE, _use_new_zipfile_serialization=zipped)
    FILE.write_bytes(FILE.read_bytes()[:kept])
    assert FILE.name in refusal("export", "--model", "stan", "--weights", FILE)


@pytest.mark.parametrize(
    ("sizes", "cause"), [({"channels": 1024, "groups": 64, "blocks": 64}, "far larger"), ({"radius": -1}, "radius")]
)
def test_a_weight_file_with_absurd_sizes(sizes, cause):
    path = Path("own.safetensors")
    save_weights(NamedModel("stan", "paper", lively("stan"), Provenance(True, "test")), path)
    tensors, text = read_tensors(path)
    record = msgspec.json.decode(text)
    record["config"] |= sizes
    path.write_bytes(safetensors.torch.save(tensors, {"vsr_deploy": msgspec.json.encode(record).decode()}))
    assert cause in refusal("export", "--model", "stan", "--weights", path)
