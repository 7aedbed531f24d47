"""The files of one mixture that another tool has separated."""

import re
from dataclasses import dataclass
from pathlib import Path

from sepnet.data.corpora import source_names

ONLY = ""  # the name of the mixture where a folder holds just one


@dataclass(frozen=True)
class Separated:
    """One mixture's files. There may be no estimates, and no mixture."""

    name: str
    estimates: tuple[Path, ...]
    references: tuple[Path, ...]
    mixture: Path | None

    @property
    def files(self) -> tuple[Path, ...]:
        return (*self.references, *self.estimates, *([self.mixture] if self.mixture else []))

    def label(self, file: Path) -> str:
        """What tells a source from the others of its mixture: its folder, its name or its ending."""
        name = self.name.rpartition("/")[2]
        return file.parent.name if file.stem == name else re.sub(rf"^{re.escape(name)}[_. -]+", "", file.stem)

    def source(self, file: Path) -> str:
        return source_names.spelled_alike(self.label(file))

    def namesakes(self) -> list[Path | None]:
        """For each reference, the first estimate with its label."""
        estimates = {self.source(file): file for file in reversed(self.estimates)}
        return [estimates.get(self.source(file)) for file in self.references]

    def by_name(self) -> list[Path | None] | None:
        """Each reference's estimate, where the names decide. None where the best assignment does."""
        namesakes, labels = self.namesakes(), [self.label(file) for file in self.references]
        spare = [file for file in self.estimates if file not in namesakes]
        if any(own and source_names.is_stem(label) for own, label in zip(namesakes, labels, strict=True)):
            of_two = len(self.references) == len(self.estimates) == 2
            for number, label in enumerate(labels):
                synonyms = [file for file in spare if source_names.are_synonyms(label, self.label(file), of_two)]
                if not namesakes[number] and len(synonyms) == 1:  # as no_vocals is, for accompaniment
                    namesakes[number] = spare.pop(spare.index(synonyms[0]))
            return namesakes
        is_numbered = any(map(source_names.is_numbered, labels))
        return namesakes if None in namesakes and not spare and not is_numbered and any(namesakes) else None
