"""The pictures of the manual. They are written to docs/figures/."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import sepnet
from experiments.harness import main
from sepnet.data.audio import read_audio, resample
from sepnet.data.corpora.mixture import Mixture
from sepnet.evaluation.examples import example_of
from sepnet.evaluation.known_mixture import Trial
from sepnet.inference.segmenting import segment_blocks
from sepnet.models import View
from sepnet.report.figures import mask_views, masks_figure, save_figure, segments_figure, spectrogram, views_figure
from testbed import streaming
from testbed.bench import Bench, Row, trained

_RATE = 16000
_FOLDER = Path(__file__).parents[1] / "docs" / "figures"


def _draw(name: str, figure: Any) -> Iterator[Row]:
    path = _FOLDER / f"{name}.png"
    save_figure(figure, path)
    yield {"wrote": str(path)}


def _insides(model: Any, mixture: Mixture, wanted: Callable[[str], bool]) -> Mapping[str, View]:
    """The mixture, the chosen views of the model, and its first mask."""
    audio = resample(mixture.audio, mixture.sample_rate, model.sample_rate)
    views = {title: view for title, view in model.views(audio).items() if wanted(title)}
    mask = mask_views(model, model(audio[None]), ["mask of the first source"])
    return {"mixture": spectrogram(audio, model.sample_rate), **views, **mask}


def _pair(bench: Bench) -> Mixture:
    return bench.scenes.known_pair("bdl", "slt", 1)[0]


def separation(bench: Bench) -> Iterator[Row]:
    return _draw("separation", masks_figure(example_of(Trial(sepnet.create("coherence"), _pair(bench)), False)))


def coherence(bench: Bench) -> Iterator[Row]:
    views = _insides(sepnet.create("coherence"), _pair(bench), lambda title: "axis 1" in title or "matrix" in title)
    return _draw("coherence", views_figure(views))


def coherence_paper(bench: Bench) -> Iterator[Row]:
    model = sepnet.create("coherence_paper", causal_start=True, **streaming.TONE_SETTINGS)
    audio = streaming.gliding().sum(0, True)
    sounds = {"mixture": audio, **{f"stream {n}": own for n, own in enumerate(model(audio[None]).sources[0], 1)}}
    views = {title: spectrogram(sound, _RATE, audio) for title, sound in sounds.items()}
    matrix = next((title, view) for title, view in model.views(audio).items() if "coincidence" in title)
    figure = views_figure(dict([("mixture", views.pop("mixture")), matrix, *views.items()]))
    for panel in 0, 2, 3:
        figure.axes[panel].set_ylim(0, 1500)
    return _draw("coherence_paper", figure)


def fhmm(bench: Bench) -> Iterator[Row]:
    model = trained(bench, states=256)
    views = _insides(model, _pair(bench), bool)
    for title in filter(lambda title: "prediction" in title, views):
        views[title].values = views[title].values.relu() ** 0.4  # or only the lowest harmonics would show
    return _draw("fhmm", views_figure(views))


def oscillator(bench: Bench) -> Iterator[Row]:
    (mixture,) = bench.scenes.with_intrusion("siren", 1)
    views = _insides(sepnet.create("oscillator"), mixture, lambda title: title.startswith(("CSM", "spikes")))
    return _draw("oscillator", views_figure(views))


def oscillator_learned(bench: Bench) -> Iterator[Row]:
    model, mixture = sepnet.create("oscillator_learned"), _pair(bench)
    views = dict(_insides(model, mixture, lambda title: title.startswith("spikes")))
    views |= mask_views(model, model(mixture.audio[None]), ["mask of the first source", "mask of the second source"])
    return _draw("oscillator_learned", views_figure(views))


def binaural(bench: Bench) -> Iterator[Row]:
    views = _insides(sepnet.create("binaural"), bench.scenes.at_lags([0.5, -0.3], 1)[0], bool)
    return _draw("binaural", views_figure(views, columns=3))


def onsets(bench: Bench) -> Iterator[Row]:
    audio, rate = read_audio(bench.scenes.speakers("slt")["slt"][0])
    result = segment_blocks(sepnet.create("onsets_speech"), [audio], rate, audio.shape[1])
    return _draw("onsets", segments_figure(result))


if __name__ == "__main__":
    main(
        __doc__,
        (separation, coherence, coherence_paper, fhmm, oscillator, oscillator_learned, binaural, onsets),
        "figures",
    )
