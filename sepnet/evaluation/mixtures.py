"""The mixtures on which a separator is scored."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from omegaconf import DictConfig

from sepnet.config.values import as_list
from sepnet.data.corpora.from_config import (
    data_root,
    named_sources,
    noise_files,
    premixed_set,
    talker_count,
    talker_pools,
)
from sepnet.data.corpora.layouts import read_corpus
from sepnet.data.corpora.premixed import Premixed
from sepnet.data.scenes.mixing import Recipe, plan_mixtures
from sepnet.models import Separator
from sepnet.validation.errors import require, require_count

_LOG = logging.getLogger("sepnet")
_MIXTURES = 50
_FOR_NEW_MIXTURES = ("noise", "snr", "lags_ms", "talkers", "sources")
_DEFAULT_LAGS = (0.5, -0.5, 0.0)  # ms


def evaluation_mixtures(data: DictConfig, model: Separator, seed: int) -> Sequence[Recipe | Premixed]:
    """Mixtures of the test recordings. The model's own sources are used where they are there."""
    if premixed := premixed_set(data, "test"):
        require_count(1, **{"data.mixtures": 1 if data.mixtures is None else data.mixtures})
        if unused := [f"data.{key}" for key in _FOR_NEW_MIXTURES if data.get(key)]:
            _LOG.warning("sepnet: the corpus's own mixtures are scored as they are, without %s", ", ".join(unused))
        return premixed[: data.mixtures]
    way = "/".join(map(str, [*as_list(data.get("subset")), "...", data.mix or "mix"]))
    require(
        not data.mix and not data.get("subset"),
        f"{data.root}: holds no mixtures under {way.removeprefix('.../')} with their sources beside them; name the "
        "folder that the corpus's own scripts or archives made",
    )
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
