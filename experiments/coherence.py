"""The experiments of Krishnan, Elhilali and Shamma. Figures are SI-SDRi in dB unless named."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

import sepnet
from experiments.harness import main
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.labels.anchors import Anchor
from sepnet.evaluation.known_mixture import Trial
from sepnet.frontend import STFT, PitchGram, RateFilters
from sepnet.metrics import summarise
from sepnet.metrics.cortical import cortical_correlations, cortical_snr
from sepnet.models import Grouping, Separator, TemporalCoherence
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.frame_grouping import ColumnStart
from sepnet.report.figures import grid, save_figure, spectrogram, views_figure
from testbed import streaming
from testbed.bench import Bench, Row, gain, measure_outputs
from testbed.streaming import TONE_SETTINGS

_RATE = 16000


def pitch_range_of(clean: Tensor) -> list[float]:
    """What a user would know of a voice: the 5th to 95th percentile of its pitch."""
    stft = STFT(_RATE, 0.064, 0.016)
    pitchgram, magnitude = PitchGram(stft.frequencies, high=420), stft.magnitude(clean.mean(0))
    match, best = pitchgram(magnitude).max(0)
    voiced = pitchgram.pitches[
        best[(match > 0.8 * match.quantile(0.75)) & (magnitude.sum(0) > magnitude.sum(0).median())]
    ]
    return [float(voiced.quantile(0.05)), 1.01 * float(voiced.quantile(0.95))]


def attend(mixture: Mixture, target: int, cue: str, name: str = "coherence_untrained") -> Tensor:
    """The sources in the references' order, with no assignment: the attended stream must come first."""
    clean = mixture.references[target]
    if cue == "pitch range":
        sources = sepnet.separate(sepnet.create(name, pitch_range=pitch_range_of(clean)), mixture.audio, _RATE)
    else:
        anchor = Anchor.envelope(clean, _RATE).aligned(clean.shape[-1], _RATE)
        sources = sepnet.separate(sepnet.create(name), mixture.audio, _RATE, anchor=anchor)
    return sources.flip(0) if target else sources


def plot(bench: Bench, name: str, scenes: dict[str, tuple[Tensor, Tensor]]) -> None:
    """A row a scene: its mixture, then its streams."""
    views = {
        f"{title}: {part}": spectrogram(audio, _RATE, mixture)
        for title, (mixture, sources) in scenes.items()
        for part, audio in zip(("mixture", "stream 1", "stream 2"), (mixture, *sources), strict=True)
    }
    figure = views_figure(views, columns=3)
    for axes in figure.axes:
        axes.set_ylim(0, 4000)
    save_figure(figure, bench.output / "coherence" / f"{name}.png")


def _streams(bench: Bench, figure: str, stimuli: Sequence[Any], **settings: Any) -> Iterator[Row]:
    scenes = {}
    for stimulus in stimuli:
        parts = stimulus()
        sources = sepnet.separate(sepnet.create("coherence_paper", **settings), parts.sum(0, True), _RATE)
        scenes[stimulus.__name__] = parts.sum(0, True), sources
        first, second = streaming.shares(sources[:, 0], parts)[:, 0].tolist()
        yield {"stimulus": stimulus.__name__, "part 1 in stream 1": first, "part 2 in stream 1": second}
    plot(bench, figure, scenes)


def fig2(bench: Bench) -> Iterator[Row]:
    """With no look-ahead. The rows with no fit show what the start alone does."""
    names = "alternating", "crossing", "briefly_synchronous", "desynchronised", "synchronous", "gliding"
    stimuli, settings = [getattr(streaming, name) for name in names], TONE_SETTINGS | {"causal_start": True}
    for figure, iterations in ("fig2", 2), ("fig2_no_fit", 0):
        rows = _streams(bench, figure, stimuli, iterations=iterations, **settings)
        yield from ({"iterations": iterations, **row} for row in rows)


def asynchrony(bench: Bench) -> Iterator[Row]:
    """Fig. 2D: how much of the later pair of tones stays with the earlier."""
    model = sepnet.create("coherence_paper", **TONE_SETTINGS)
    for delay in 10, 20, 30, 40, 50:
        parts = streaming.desynchronised(delay / 1000)
        shares = streaming.shares(sepnet.separate(model, parts.sum(0, True), _RATE)[:, 0], parts)
        yield {"delay (ms)": delay, "share": float(shares[1, shares[0].argmax()])}


def fig3(bench: Bench) -> Iterator[Row]:
    return _streams(bench, "fig3", [streaming.complexes])


def _speech(bench: Bench, figure: str, conditions: Sequence[str]) -> Iterator[Row]:
    (mixture,) = bench.scenes.known_pair("bdl", "slt", count=1)
    for name in ("coherence_paper", "coherence_untrained"):
        scenes = {}
        for condition in conditions:
            if condition in ("pitch range", "envelope"):
                sources = attend(mixture, 1, condition, name)
            else:
                sources = Trial(sepnet.create(name, pitch=condition != "no pitch"), mixture).estimates()
            scenes[condition] = mixture.audio, sources
            yield {"model": name, "condition": condition, **measure_outputs([sources], [mixture])}
        plot(bench, f"{figure}_{name}", scenes)


def fig4(bench: Bench) -> Iterator[Row]:
    return _speech(bench, "fig4", ["all columns", "no pitch", "pitch range"])


def fig5(bench: Bench) -> Iterator[Row]:
    return _speech(bench, "fig5", ["envelope"])


class Crossover(Separator):
    """No separation at all: what lies under 160 Hz, and the rest."""

    def __init__(self) -> None:
        super().__init__()
        self.sample_rate, self.frontend = _RATE, STFT(_RATE, 0.064, 0.016)

    def group(self, mixture: Tensor) -> Grouping:
        is_low = self.frontend.frequencies[:, None] < 160
        masks = torch.stack([is_low, ~is_low]).to(mixture)
        return Grouping(masks.expand(len(mixture), -1, -1, self.frontend.frame_count(mixture.shape[-1])))


def fig6(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.unknown_pair("MF")
    yield {"system": "printed, on the TIMIT corpus", "SI-SDRi": None, "the paper's score (dB)": 6}
    models: dict[str, Any] = {"crossover": Crossover()}
    models |= {name: sepnet.create(name) for name in ("coherence_paper", "coherence_untrained", "oracle")}
    titles = {"crossover": "no separation: a fixed crossover at 160 Hz", "oracle": "ideal binary mask"}
    for name, model in models.items():
        outputs = [Trial(model, mixture).estimates() for mixture in mixtures]
        pairs = [(output[:, 0], m.references[:, 0]) for output, m in zip(outputs, mixtures, strict=True)]
        snrs = torch.tensor([cortical_snr(*pair, _RATE) for pair in pairs])
        _plot_fig6(bench, name, snrs, torch.stack([cortical_correlations(*pair, _RATE) for pair in pairs]))
        improvement = summarise((snrs[:, 0] - snrs[:, 1]).tolist())
        yield {
            "system": titles.get(name, f"`{name}`"),
            "SI-SDRi": measure_outputs(outputs, mixtures)["si_sdri"],
            "the paper's score (dB)": improvement,  # its equation 1 less its equation 2
        }


def _plot_fig6(bench: Bench, name: str, snrs: Tensor, correlations: Tensor) -> None:
    figure, ((box, histogram, scatter),) = grid(1, 3)
    box.boxplot(snrs.numpy(), tick_labels=["segregated", "mixture"])
    box.set_title("cortical SNR (dB)")
    own, other = correlations.diagonal(0, 1, 2), correlations.flip(2).diagonal(0, 1, 2)
    histogram.hist([own.flatten(), other.flatten()], 20, label=["with its original", "with the interferer"])
    histogram.set_title("coincidence of each stream")
    histogram.legend()
    scatter.scatter(*(own - other).T, s=8)
    scatter.set_title("difference: first stream against second")
    save_figure(figure, bench.output / "coherence" / f"fig6_{name}.png")


def fig7(bench: Bench) -> Iterator[Row]:
    models, scenes = {name: sepnet.create(name) for name in ("coherence_paper", "coherence_untrained", "oracle")}, {}
    for noise in ("street", "oboe"):
        mixtures = bench.scenes.in_noise([bench.scenes.noise(noise)], count=16)
        scenes[noise] = mixtures[0].audio, sepnet.separate(models["coherence_paper"], mixtures[0].audio, _RATE)
        yield {"speech at 0 dB in": noise, **{f"`{name}`": gain(model, mixtures) for name, model in models.items()}}
    plot(bench, "fig7", scenes)


def attention(bench: Bench) -> Iterator[Row]:
    """The target is the man and the woman in turn."""
    mixtures = bench.scenes.unknown_pair("MF")
    for cue in ("pitch range", "envelope"):
        outputs = (attend(mixture, number % 2, cue) for number, mixture in enumerate(mixtures))
        yield {"given the wanted talker's": cue, "SI-SDRi": measure_outputs(outputs, mixtures)["si_sdri"]}


def same_sex(bench: Bench) -> Iterator[Row]:
    for name, sexes in ("two men", "MM"), ("two women", "FF"):
        mixtures = bench.scenes.unknown_pair(sexes, count=20)
        yield {"pair": name, "SI-SDRi": gain(sepnet.create("coherence_untrained"), mixtures)}


def ablation(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.unknown_pair("MF", count=24)
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "starting weights alone": {"iterations": 0},
        "no pitch, and so no whitening": {"pitch": False},
        "no rate filters": {"rates": [16]},  # a lone filter that is open at both ends passes everything
        "rates from 2 to 32 Hz": {"rates": [2, 4, 8, 16, 32]},
    }
    for name, change in changes.items():
        yield {"change": name, "SI-SDRi": gain(sepnet.create("coherence_untrained", **change), mixtures)}


def paper_ablation(bench: Bench) -> Iterator[Row]:
    mixtures = bench.scenes.unknown_pair("MF", count=24)
    changes: dict[str, dict] = {"none": {}, "starting weights alone": {"iterations": 0}, "no pitch": {"pitch": False}}
    for name, change in changes.items():
        yield {"change": name, "coherence_paper": gain(sepnet.create("coherence_paper", **change), mixtures)}


class OracleStart(ColumnStart):
    """Each stream's weights start, frame by frame, as the channels of its true source."""

    def __init__(self, model: TemporalCoherence, mixture: Mixture) -> None:
        alone = model.channels(mixture.references[:, 0] / mixture.audio.square().mean().sqrt(), 2, Focus())
        self.weights = torch.cat([alone.spectral, alone.pitch], 1).permute(2, 0, 1)[None]

    def __call__(self, *others: Any) -> Tensor:
        return self.weights


def oracle_start(bench: Bench) -> Iterator[Row]:
    """Why the fit cannot help on speech. The rate filters of the read-out are swapped; those of the fit are not."""
    mixtures = bench.scenes.unknown_pair("MF", count=24)
    printed = sepnet.create("coherence_paper").settings
    read_outs = {
        "the paper's read-out": RateFilters(printed["rates"], 1 / printed["hop"]),
        "with zero-phase rate filters": RateFilters(printed["rates"], 1 / printed["hop"], causal=False),
        "applied directly": RateFilters([16], 1 / printed["hop"], causal=False),  # a lone filter passes everything
    }
    fits: dict[str, dict[str, Any]] = {
        "the true sources', not fitted": {"iterations": 0},
        "fitted from there, nearly freely": {"pull": 0.001, "iterations": 5},
        "fitted from there, with the config's `pull`": {},
    }
    for name, settings in fits.items():
        model, outputs = sepnet.create("coherence_paper", **settings), defaultdict(list)
        for mixture in mixtures:
            model.grouping.start = OracleStart(model, mixture)
            fit = model.fit(mixture.audio[None])
            for read_out, filters in read_outs.items():
                model.channels.rates = filters
                outputs[read_out].append(model.resynthesise(mixture.audio[None], model.grouping.read_out(fit).masks)[0])
        yield {"weights": name, **{key: measure_outputs(own, mixtures)["si_sdri"] for key, own in outputs.items()}}


if __name__ == "__main__":
    parts = fig2, asynchrony, fig3, fig4, fig5, fig6, fig7, attention, same_sex, ablation, paper_ablation, oracle_start
    main(__doc__, parts, "coherence")
