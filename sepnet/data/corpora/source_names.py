"""What the names of separated files say: which source, which mixture, and which only tell one file from another."""

import re

_NUMBERED = r"(s|src|source|spk|speaker|talker|est|estimate|ref|reference|out|output|sep|stream)[_ -]?\d{1,2}"
# Names that say what a source is, where a number or a talker's name only tells it from the others.
_STEM = (
    r"(no_)?(vocals?|voices?|drums?|bass|guitars?|piano)|other|accompaniment|instrumental|percussion|keys|synths?|strings"
    r"|brass|winds|violin|cello|flute|speech|dialog(ue)?|music|effects|s?fx|ambience|background|noise"
)
_VOICE = r"vocal|voice|speech|dialog(ue)?"
_NO_VOICE = r"no_(vocal|voice)|accompaniment|instrumental"
_REST = rf"{_NO_VOICE}|music|other|background|noise|ambience"
SOURCE = rf"{_NUMBERED}(_?(hat|est|estimate|ref))?|{_STEM}"
MIXTURE = r"mix(ture|ed)?(_(clean|both|single))?|noisy"
_TAG = r"est|estimated?|enh|enhanced|denoised|separated|clean|ref|reference|target|out|output"
_ENDING = re.compile(rf"(.+?)[_. -]\(?({SOURCE}|{MIXTURE}|{_TAG})\)?", re.IGNORECASE)


def is_named(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, name, re.IGNORECASE))


def without_ending(name: str) -> str:
    match = _ENDING.fullmatch(name)
    return match[1] if match else name


def without_mixture_ending(name: str) -> str:
    """`talk_mix` is the mixture `talk`, but `cafe_noise` is one of its own."""
    return name if names_a_source(name) else without_ending(name)


def names_a_source(name: str) -> bool:
    """Whether it ends as `talk_s1` and `song_vocals` do."""
    match = _ENDING.fullmatch(name)
    return bool(match and is_named(SOURCE, match[2]))


def without_tag(name: str) -> str:
    return re.sub(rf"[_. -]({_TAG})$", "", name, flags=re.IGNORECASE)


def spelled_alike(label: str) -> str:
    """The same for a source however a tool writes it: `(Vocals)` as `vocal`, and `01_enhanced` as `1`."""
    label = without_tag(label).casefold().strip("()")
    if number := re.fullmatch(r"(\d+)([_. -].*)?", label):
        return str(int(number[1]))
    return re.sub(r"(?<=vocal)s$|(?<=voice)s$|(?<=drum)s$|(?<=guitar)s$|(?<=synth)s$", "", label)


def is_stem(label: str) -> bool:
    """Such as `vocals` or `lead_vocals`."""
    return is_named(rf"(.+[_. -])?({_STEM})", spelled_alike(label))


def is_numbered(label: str) -> bool:
    return is_named(rf"{_NUMBERED}.*|\d*", spelled_alike(label))


def are_synonyms(first: str, second: str, of_two: bool = True) -> bool:
    """`other` is the same as `no_vocals` only where each is one `of_two` stems."""
    kinds = _VOICE, _REST if of_two else _NO_VOICE
    return any(is_named(kind, spelled_alike(first)) and is_named(kind, spelled_alike(second)) for kind in kinds)
