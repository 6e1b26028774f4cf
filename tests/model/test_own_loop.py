"""What a user's own training loop takes: segments, a frame rate for each item, `infer` and the losses."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import rppg_torch
from rppg_torch import Traces, UsageError, methods
from rppg_torch.datasets import Segments
from rppg_torch.model import JointModel, RubenModel, rate_loss, waveform_loss

CLIPS = [(72, 30, 21), (90, 29.6, 7), (60, 25, 12), (110, 60, 11)]  # bpm, frames a second, and seconds


@pytest.fixture
def items(skin):
    return [
        {
            "inputs": Traces.from_colour(skin(bpm, fps=fps, duration_s=seconds)[0].float(), fps=fps).inputs(),
            "beats_s": torch.arange(0.1, seconds, 60 / bpm),
            **dict.fromkeys(("start_s", "recording", "subject")),
        }
        for bpm, fps, seconds in CLIPS
    ]


@pytest.mark.parametrize("loss", [rate_loss, waveform_loss])
def test_a_batch_of_unlike_clips_has_the_losses_and_the_gradient_of_its_clips_alone(items, loss):
    model, batch = JointModel().learn("shrinkage").double(), Segments.collate(items)

    def losses(inputs, beats_s):
        return loss(model(**inputs | {"colour": inputs["colour"].double()}), beats_s)

    together = losses(batch["inputs"], batch["beats_s"])
    alone = torch.cat([losses(item["inputs"], item["beats_s"]) for item in items])
    torch.testing.assert_close(together, alone, rtol=1e-3, atol=1e-5)
    gradients = [torch.autograd.grad(x.sum(), list(model.parameters())) for x in (together, alone)]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-6)


def test_each_item_has_its_own_frame_rate_and_infer_has_the_posterior_of_the_fit(items, monkeypatch):
    inputs, model = Segments.collate(items)["inputs"], JointModel()
    fit, true_bpm = model(**inputs), torch.tensor([clip[0] for clip in CLIPS]).float()
    assert fit.pulse.shape == inputs["valid"][:, 0].shape == RubenModel()(**inputs).pulse.shape
    monkeypatch.delattr(JointModel, "_descend")
    found = model.infer(**inputs)
    assert found.rate_bpm([0, 1], 6).equal(fit.rate_bpm([0, 1], 6))
    assert found.posterior.log_evidence.equal(fit.posterior.log_evidence)
    torch.testing.assert_close(found.rate_bpm(0, 6)[:, 0], true_bpm, atol=0.5, rtol=0)
    assert found.rate_bpm(10, 10)[:, 0].isnan().tolist() == [False, True, True, True]
    for row, item in enumerate(items):
        alone, joined = model.infer(**item["inputs"]).posterior, found.posterior
        assert joined.log_evidence[row].item() == pytest.approx(alone.log_evidence.item(), rel=0.01)
        assert joined.rate_hz[row, 8].item() == pytest.approx(alone.rate_hz[0, 8].item(), rel=1e-3)
        torch.testing.assert_close(joined.grid_hz[row], alone.grid_hz)
        torch.testing.assert_close(joined.time_s[row, :9], alone.time_s[:9])
    with pytest.raises(UsageError, match="needs a pulse"):
        waveform_loss(found, [[0.0, 1.0]])


def test_the_waveform_loss_is_the_share_of_power_off_the_beat():
    time_s = np.arange(600) / 30
    beat, other = (torch.tensor(np.sin(2 * np.pi * hz * time_s + 1)) for hz in (1.25, 1.75))
    fit = SimpleNamespace(pulse=torch.stack([9 * beat, beat + other]), fps=30)
    assert waveform_loss(fit, np.arange(-1, 22, 0.8)).tolist() == pytest.approx([0, 0.5], abs=0.01)


@pytest.mark.parametrize("loss", [rate_loss, waveform_loss])
def test_lost_beats_are_not_scored_and_an_item_with_none_passes_no_gradient(items, loss):
    colour, beats_s = items[0]["inputs"]["colour"].expand(4, -1, -1, -1).clone(), items[0]["beats_s"]
    broken_s = torch.cat([beats_s[:20], torch.tensor([torch.nan]), beats_s[21:] + 0.4])
    rows_s = torch.stack([beats_s, broken_s, torch.nan * beats_s, beats_s * 1.2])
    whole, broken, none, wrong = losses = loss(JointModel()(colour.requires_grad_(), 30), rows_s)
    assert none.isnan() and broken.item() == pytest.approx(whole.item(), abs=0.2) and wrong > whole + 0.5
    losses.mean().backward()
    assert colour.grad.isfinite().all() and colour.grad[0].any() and not colour.grad[2].any()


class Weigher(nn.Module):
    def __init__(self):
        super().__init__()
        self.region, self.frame = nn.Parameter(torch.tensor([0.0, 1, -1, 0])), nn.Parameter(torch.ones(()))

    def forward(self, colour, weight, **others):
        shake = colour[:, :, 0].diff(prepend=colour[:, :, 0, :1]).square()
        return {"weight": weight * self.region.sigmoid(), "precision": 1 / (1 + self.frame**2 * shake)}


def test_a_module_before_the_model_is_the_same_as_changed_inputs_and_train_learns_it(items, tmp_path):
    inputs, before = Segments.collate(items[:1])["inputs"], Weigher()
    by_hand = JointModel().infer(**inputs | before(**inputs)).posterior.log_evidence
    assert JointModel(before=before).infer(**inputs).posterior.log_evidence.equal(by_hand)
    assert not JointModel().infer(**inputs).posterior.log_evidence.equal(by_hand)
    with pytest.raises(UsageError, match="must return a dictionary"):
        JointModel(before=lambda colour, **others: colour).infer(**inputs)

    Traces.from_colour(items[0]["inputs"]["colour"][..., :300], fps=30).save(tmp_path / "a.npz")
    (tmp_path / "manifest.csv").write_text("recording,traces,rate_bpm\na,a.npz,72\nb,a.npz,72")
    trained = rppg_torch.train(tmp_path, method=methods.Joint(before=before), loss="rate", steps=1).method
    assert all((new != old).all() for new, old in zip(trained.parameters(), before.parameters(), strict=True))


def test_segments_have_their_own_beats_with_gaps_marked_or_none(skin, tmp_path):
    traces = Traces.from_colour(skin(75, duration_s=32)[0].float(), fps=30)
    replace(traces, valid=traces.valid & ((traces.time_s < 21) | (traces.time_s > 29))).save(
        tmp_path / "a.npz"
    )
    Traces.from_colour(skin(75, fps=25, duration_s=6)[0][:2].float(), fps=25).save(tmp_path / "b.npz")
    beats_s = np.arange(0.3, 32, 0.8)
    np.savetxt(tmp_path / "beats.txt", np.delete(beats_s, [17, 18, 19]))
    rows = "a,a.npz,beats.txt,\nb,b.npz,,75\nc,b.npz,,\nd,lost.npz,,"
    (tmp_path / "manifest.csv").write_text(f"recording,traces,beats,rate_bpm\n{rows}")
    with pytest.warns(UserWarning, match="1 of 4 recordings give no segment"):
        segments = Segments(tmp_path, 10, tmp_path / "cache", workers=0)
    [batch] = torch.utils.data.DataLoader(segments, 8, collate_fn=segments.collate)
    inputs, found_s = batch["inputs"], batch["beats_s"]
    assert (batch["recording"], batch["start_s"]) == (["a", "a", "b", "c"], [0, 10, 0, 0])
    assert inputs["fps"].tolist() == [30, 30, 25, 25] and inputs["colour"][1].equal(
        traces.colour[..., 300:600]
    )
    assert inputs["valid"].sum((1, 2)).tolist() == [1200, 1200, 300, 300]
    assert found_s[0].numpy() == pytest.approx(beats_s[:13], abs=1e-5)
    assert found_s[1, :6].numpy() == pytest.approx([*beats_s[13:17] - 10, np.nan, 6.3], abs=1e-5, nan_ok=True)
    assert found_s[2].diff().nanmean().item() == pytest.approx(0.8) and found_s[3].isnan().all()
    assert "c: Its segments have no beats." in " ".join(segments.warnings)


def test_torch_func_maps_over_weights_and_over_learnt_hyperparameters(skin):
    model, colour = JointModel().learn("shrinkage"), skin(duration_s=6)[0].float()
    model.heart.learn("fades", "edge_per_s")

    def evidence(parameters, weights):
        return torch.func.functional_call(model, parameters, (colour, 30), weights).posterior.log_evidence[0]

    parameters, random = dict(model.named_parameters()), torch.Generator().manual_seed(0)
    expected = torch.autograd.grad(evidence(parameters, {}), list(parameters.values()))
    torch.testing.assert_close(tuple(torch.func.grad(evidence)(parameters, {}).values()), expected)
    for name, shape in (("weight", (2, 4)), ("precision", (2, 4, 180))):
        weights = {name: 0.1 + torch.rand(shape, generator=random)}
        batched = model(colour.expand(2, -1, -1, -1), 30, **weights).posterior.log_evidence
        torch.testing.assert_close(
            torch.vmap(evidence, (None, 0))(parameters, weights), batched, rtol=1e-4, atol=0
        )
    hearts = {name: torch.stack([x, x + 1]) for name, x in parameters.items() if name.startswith("heart")}
    alone = torch.stack([evidence({name: x[row] for name, x in hearts.items()}, {}) for row in (0, 1)])
    torch.testing.assert_close(torch.vmap(evidence, (0, None))(hearts, {}), alone, rtol=1e-4, atol=0)


def test_torch_func_gives_the_gradients_of_autograd_for_each_item(skin):
    colour = torch.stack([skin(bpm, duration_s=6)[0] for bpm in (66, 95)]).double()
    model, beats_s = JointModel(), torch.arange(0.1, 6, 0.8)

    def loss(colour):
        fit = model(colour, 30)
        return (rate_loss(fit, beats_s) + waveform_loss(fit, beats_s) - fit.posterior.log_evidence).sum()

    [expected] = torch.autograd.grad(loss(colour.requires_grad_()), colour)
    torch.testing.assert_close(torch.func.grad(loss)(colour.detach()), expected)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(colour.detach()), expected)
    pulses = torch.vmap(lambda one: model(one, 30).pulse[0])(colour.detach())
    torch.testing.assert_close(pulses, model(colour, 30).pulse)
