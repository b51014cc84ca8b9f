import copy

import numpy as np
import pytest
import torch
from torch import nn as real
from torch.nn import functional as F

import rbtorch as rb
from rbtorch import nn
from tests.oracle import STRUCTURE, assert_near, multiply, random


def scrambled(layer):
    for parameter in layer.double().parameters():
        real.init.normal_(parameter)
    return layer


def by_the_table(layer, twin, x, *arguments):
    """Sixteen real layers, summed as the multiplication table says."""

    def product(a, b):
        weights = {"weight": layer.weight[..., a]}
        return torch.func.functional_call(twin, weights, (x.components()[..., b], *arguments))

    terms = torch.stack([product(a, b) for a in range(4) for b in range(4)], -1)
    return terms @ STRUCTURE.flatten(0, 1)


@pytest.mark.parametrize(
    ("name", "options", "shape", "arguments"),
    [
        ("Conv1d", {"stride": 2, "padding": 2, "padding_mode": "circular"}, (2, 4, 7), ()),
        ("Conv1d", {"groups": 2}, (4, 7), ()),
        (
            "Conv2d",
            {"padding": "same", "dilation": (1, 3), "padding_mode": "reflect"},
            (4, 5, 6),
            (),
        ),
        ("Conv3d", {"padding": (1, 0, 2), "padding_mode": "replicate"}, (1, 4, 3, 3, 3), ()),
        ("ConvTranspose2d", {"stride": 3, "padding": 1, "output_padding": 2}, (2, 4, 3, 4), ()),
        ("ConvTranspose2d", {"stride": 2, "groups": 2, "dilation": 2}, (2, 4, 3, 4), ([8, 9],)),
    ],
)
def test_convolutions_follow_the_multiplication_table(name, options, shape, arguments):
    layer, x = scrambled(getattr(nn, name)(4, 6, 2, **options)), random(*shape)
    twin = getattr(real, name)(4, 6, 2, bias=False, **options)
    bias = layer.bias.view(6, *[1] * len(layer.kernel_size), 4)
    assert_near(layer(x, *arguments).components(), by_the_table(layer, twin, x, *arguments) + bias)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *(
            ("AvgPool2d", (3, 2, 1)),
            ("AdaptiveAvgPool2d", ((2, 3),)),
            ("Upsample", (7, None, "bicubic")),
        ),
        *(("PixelShuffle", (2,)), ("PixelUnshuffle", (2,)), ("LeakyReLU", (0.3,)), ("SiLU", ())),
    ],
)
def test_simple_layers_are_torchs_own_on_each_component(name, arguments):
    x, twin = random(2, 4, 4, 6), getattr(real, name)(*arguments)
    expected = torch.stack([twin(part) for part in x.components().unbind(-1)], -1)
    assert_near(getattr(nn, name)(*arguments)(x).components(), expected)
    assert_near(nn.Componentwise(twin)(x).components(), expected)


def normalised(q, dims, layer):
    centred = q - q.mean(dims, keepdim=True)
    return centred / (centred.square().mean((*dims, -1), keepdim=True) + layer.eps).sqrt()


@pytest.mark.parametrize("offset", [0.5, 1e4])
@pytest.mark.parametrize("side", [3, 48])  # the larger takes raw moments, unless the mean is large
@pytest.mark.parametrize("kind", ["batch", "group"])
def test_norms_match_their_definition_in_value_and_gradient(kind, side, offset, monkeypatch):
    layer = scrambled(nn.BatchNorm2d(4) if kind == "batch" else nn.GroupNorm(2, 4))
    q = (torch.randn(2, 4, side, side, 4, dtype=torch.float64) + offset).requires_grad_()
    if kind == "batch":
        unit = normalised(q, (0, 2, 3), layer)
    else:
        unit = normalised(q.unflatten(1, (2, 2)), (2, 3, 4), layer).flatten(1, 2)
    expected = multiply(unit, layer.weight[:, None, None]) + layer.bias[:, None, None]
    calls, fast = [], nn.functional._normalisation._scale_and_shift
    monkeypatch.setattr(
        nn.functional._normalisation._Affine, "forward", lambda *a: calls.append(1) or fast(*a)
    )
    with rb.set_tuned_routes(True):
        found = layer(rb.RBTensor.from_components(q)).components()
    assert bool(calls) == (side == 48 and offset < 1)
    assert_near(found, expected)
    gradients = (
        torch.autograd.grad(y.sin().sum(), (q, *layer.parameters())) for y in (found, expected)
    )
    for pair in zip(*gradients):
        assert_near(*pair, 1e-8)


def test_layer_norm_matches_its_definition():
    layer, x = scrambled(nn.LayerNorm((3, 5))), random(2, 4, 3, 5)
    expected = multiply(normalised(x.components(), (2, 3), layer), layer.weight) + layer.bias
    assert_near(layer(x).components(), expected)
    assert_near(layer(x[0, 0]).components(), expected[0, 0])


@pytest.mark.parametrize("momentum", [0.3, None])
def test_batch_norm_tracks_what_torchs_tracks(momentum):
    layer, twin = (
        nn.BatchNorm2d(2, momentum=momentum).double(),
        real.BatchNorm2d(8, momentum=momentum).double(),
    )
    for x in 2 * random(3, 4, 2, 3, 3) + 1:
        layer(x), twin(nn.ToComponents()(x))
    assert_near(layer.running_mean.flatten(), twin.running_mean)
    assert_near(layer.running_var, twin.running_var.view(2, 4).mean(1))
    twin.running_var.copy_(layer.running_var.repeat_interleave(4))
    assert_near(nn.ToComponents()(layer.eval()(x)), twin.eval()(nn.ToComponents()(x)))


def test_dropout_and_max_pooling_keep_rb_numbers_whole():
    x = random(1, 1, 40, 50)
    ratios = nn.Dropout(0.25)(x).components() / x.components()
    assert_near(ratios, (ratios[..., :1] > 0).expand_as(ratios).double() / 0.75)
    assert (ratios == 0).double().mean().item() == pytest.approx(0.25, abs=0.04)
    blocks = x.components()[0, 0].unfold(0, 2, 2).unfold(1, 2, 2).flatten(-2)
    largest = blocks.take_along_dim(blocks.norm(dim=2, keepdim=True).argmax(-1, True), -1)
    assert_near(nn.MaxPool2d(2)(x).components()[0, 0], largest[..., 0])


def test_attention_scores_are_inner_products_of_rb_projections():
    layer = scrambled(nn.MultiheadAttention(4, 2, kdim=3, vdim=5))
    inputs, ignored = (random(3, 4) / 9, random(6, 3), random(6, 5)), torch.arange(6) == 2
    q, k, v = (
        projection(x).components().reshape(-1, 2, 8).transpose(0, 1)
        for projection, x in zip((layer.q_proj, layer.k_proj, layer.v_proj), inputs)
    )
    weights = (q @ k.mT / 8**0.5).masked_fill(ignored, -torch.inf).softmax(-1)
    mixed = rb.RBTensor.from_components((weights @ v).transpose(0, 1).reshape(3, 4, 4))
    output, found = layer(*inputs, key_padding_mask=ignored)
    assert_near(output, layer.out_proj(mixed))
    assert_near(found, weights.mean(0))


def test_the_losses_measure_the_modulus():
    x = rb.RBTensor.from_components(torch.tensor([[1.0, 2, 2, 4], [0, 0, 3, 0]]))
    assert nn.L1Loss()(x, 0 * x).item() == pytest.approx(4)
    assert nn.MSELoss(reduction="none")(2 * x, x).tolist() == pytest.approx([25, 9])
    with pytest.raises(ValueError, match="same shape"):
        nn.MSELoss()(x, x[:1])


@pytest.mark.parametrize(
    "name", ["kaiming_normal_", "kaiming_uniform_", "xavier_normal_", "xavier_uniform_"]
)
def test_initialisers_give_the_variance_of_the_real_layer_of_the_same_width(name):
    ours, theirs = getattr(nn.init, name)(torch.empty(16, 24, 3, 3, 4)), torch.empty(64, 96, 3, 3)
    assert ours.std().item() == pytest.approx(
        getattr(real.init, name)(theirs).std().item(), rel=0.03
    )
    with pytest.raises(ValueError, match="RB components"):
        getattr(nn.init, name)(theirs)


def test_a_converted_layer_is_the_rb_layer_and_an_rb_layer_is_its_own_nearest():
    converted, layer = nn.convert(real.Conv2d(8, 12, 3, bias=False)), nn.Conv2d(2, 3, 3, bias=False)
    layer.weight.detach().copy_(next(converted.parameters()).view_as(layer.weight))
    images = torch.rand(2, 8, 5, 5)
    assert_near(converted(images), nn.ToComponents()(layer(nn.FromComponents()(images))), 1e-6)
    plain = real.Conv2d(8, 12, 3, bias=False)
    plain.weight.detach().copy_(converted.weight)
    assert_near(nn.convert(plain, nearest=True)(images), plain(images), 1e-6)


def test_shared_and_odd_sized_weights_stay_real():
    model = real.Sequential(real.Embedding(8, 4), real.Linear(4, 8), real.Linear(8, 3))
    model[1].weight = model[0].weight
    assert nn.convert(model).state_dict().keys() == model.state_dict().keys()


def test_resnet_18_converts_to_a_quarter_and_trains():
    from torchvision.models import resnet18

    original = resnet18(num_classes=8)
    before = copy.deepcopy(original.fc.weight)
    model = nn.convert(original).to(memory_format=torch.channels_last)
    counts = [sum(p.numel() for p in m.parameters() if p.ndim > 1) for m in (model, original)]
    assert counts[0] == pytest.approx(counts[1] / 4, rel=0.005) and torch.equal(
        original.fc.weight, before
    )
    images, optimiser, losses = torch.rand(4, 3, 32, 32), torch.optim.Adam(model.parameters()), []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append(F.cross_entropy(model(images), torch.arange(4)))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize("activation", [rb.nn.ReLU, rb.nn.GELU])
def test_the_tuned_layers_have_the_plain_ones_derivatives(activation):
    layers = rb.nn.Conv2d(1, 4, 1), rb.nn.GroupNorm(2, 4), activation()
    model = torch.nn.Sequential(rb.nn.FromRGB(keepdim=True), *layers).double()
    images = torch.rand(1, 3, 64, 64, dtype=torch.float64)

    def summary(x):
        y = model(x)
        y[:, 0] = 0  # the result may be changed in place
        return y.c1.real.square().mean((0, 2, 3))  # and one half may be left unused

    def derivatives():
        jacobian = torch.autograd.functional.jacobian(summary, images, vectorize=True)
        return jacobian, *torch.autograd.functional.vhp(lambda x: summary(x).sum(), images, images)

    with rb.set_tuned_routes(False):
        plain = derivatives()
    with rb.set_tuned_routes(True):
        for found, expected in zip(derivatives(), plain):
            assert_near(found, expected, 1e-7)


def test_batch_norms_statistics_can_be_frozen():
    layer = nn.BatchNorm2d(2, bias=False)
    layer.track_running_stats = False
    layer(rb.randn(4, 2, 5, 5) + 3)
    assert not layer.running_mean.any() and layer.bias is None


def test_sizes_may_be_numpy_integers_or_lists_of_one():
    layer = nn.Conv2d(2, 2, np.int64(3), padding=[1], padding_mode="reflect")
    assert layer(rb.randn(2, 5, 6)).shape == (2, 5, 6)
