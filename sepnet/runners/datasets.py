"""From the `data` config to recordings and mixtures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from sepnet.data.audio import find_audio
from sepnet.data.corpus import Corpus, read_corpus
from sepnet.data.download import download
from sepnet.data.mixing import Recipe, plan_mixtures
from sepnet.data.premixed import Premixed, find_premixed
from sepnet.errors import require, require_count
from sepnet.models import Separator
from sepnet.runners.registry import plain

_MIXTURES = 50
_DEFAULT_LAGS = (0.5, -0.5, 0.0)  # ms


def data_root(data: DictConfig) -> Path:
    require(data.root, "no data: pass --data FOLDER, or set SEPNET_DATA")
    if data.download:
        download(data.download, Path(str(data.root)), named_sources(data) or ["bdl", "slt"])
    return Path(str(data.root))


def as_list(setting: object) -> list:
    value = plain(setting)
    return [] if value is None else value if isinstance(value, list) else [value]


def named_sources(data: DictConfig) -> list[str] | None:
    return [str(name) for name in as_list(data.sources)] or None


def training_corpus(data: DictConfig) -> Corpus:
    if premixed := find_premixed(data_root(data), "train", data.mix):
        # Training mixes afresh, so only the sources are of use; each is its own talker.
        return {str(file): [file] for mixture in premixed for file in mixture.sources}
    return read_corpus(data_root(data), "train", named_sources(data))


def noise_files(data: DictConfig) -> list[Path]:
    files = [file for path in as_list(data.noise) for file in find_audio(Path(str(path)))]
    require(files or not data.noise, f"{data.noise}: holds no audio")
    return files


def talker_count(data: DictConfig) -> int:
    count = data.talkers if data.talkers is not None else 1 if data.noise else 2
    require_count(1, **{"data.talkers": count})
    return count


def talker_pools(corpus: Corpus, talkers: int) -> list[Corpus]:
    """Who may speak in each place: the sources in their order if there are just enough, else anyone."""
    return [{name: files} for name, files in corpus.items()] if len(corpus) == talkers else [corpus] * talkers


def evaluation_mixtures(data: DictConfig, model: Separator, seed: int) -> Sequence[Recipe | Premixed]:
    """Mixtures of the test recordings. The model's own sources are used where they are there."""
    if premixed := find_premixed(data_root(data), "test", data.mix):
        return premixed[: data.mixtures]
    corpus = read_corpus(data_root(data), "test", named_sources(data))
    labels = model.labels
    if not data.sources and labels and set(labels) & set(corpus):
        corpus = {name: corpus[name] for name in labels if name in corpus}
    pools = talker_pools(corpus, talker_count(data))
    snrs = as_list(data.snr)
    require(snrs and all(isinstance(snr, int | float) for snr in snrs), f"data.snr must be numbers, not {data.snr}")
    recipes = plan_mixtures(pools, _MIXTURES if data.mixtures is None else data.mixtures, snrs, noise_files(data), seed)
    lags = tuple(as_list(data.lags_ms)) or (_DEFAULT_LAGS if model.input_channels > 1 else ())
    require(not lags or len(lags) >= len(recipes[0].files), "data.lags_ms needs a lag for each source")
    return [replace(recipe, lags_ms=lags) for recipe in recipes]
