"""What the parts of the pw.x reader share."""

from typing import Any

from pardft.input.pwx.keywords import Keywords
from pardft.input.pwx.syntax import Fault, Parsed
from pardft.input.source import Source


class Translation:
    """A parsed file, and the source that it is becoming."""

    def __init__(self, parsed: Parsed, name: str) -> None:
        self.parsed, self.keywords, self.source = parsed, Keywords(parsed), Source(name, {})
        self.ibrav = 0

    def put(self, key: str, keyword: str, value: object) -> None:
        """Set a key, unless the value is None, and remember where the user wrote it."""
        if value is not None:
            self.source.set(key, value, self.where(keyword))

    def where(self, keyword: str) -> str:
        line = self.keywords.line(keyword)
        return f"{self.source.name}, line {line}, {keyword}" if line else f"{self.source.name}, {keyword}"

    def copy(self, key: str, keyword: str, kind: type, default: Any = None, unit: str = "") -> None:
        value = self.keywords.get(keyword, kind, default)
        self.put(key, keyword, f"{value!r} {unit}" if unit and value is not None else value)

    def threshold(self, key: str, keyword: str, default: float, least: float, unit: str) -> None:
        """pw.x takes a threshold of 0 and then runs out of steps. Here it is raised to one that can be met."""
        value = self.keywords.get(keyword, float, default)
        if value == 0:
            value = least
            self.source.notes.append(f"{keyword} = 0 can never be met, so it was raised to {least:g} {unit}")
        self.put(key, keyword, f"{value!r} {unit}")

    def by_species(self, keyword: str, labels: list[str]) -> dict[str, float]:
        """The values that an array has for some of the species."""
        indices = [index for name, index in self.keywords.entries if name == keyword]
        values = {index: self.keywords.get(keyword, float, index=index) for index in indices}
        for index, value in values.items():
            if index > len(labels) and value:
                self.source.warnings.append(f"{keyword}({index}) has no effect, since ntyp is {len(labels)}")
        return {labels[index - 1]: value for index, value in values.items() if index <= len(labels)}

    def choose(self, keyword: str, default: str, meanings: dict[str, Any]) -> Any:
        """What a keyword's value means here. Any other value is refused."""
        word = self.keywords.get(keyword, str, default).lower() or default
        if word not in meanings:
            raise Fault(
                self.keywords.line(keyword), f"{keyword} = '{word}' is not supported; choose from {', '.join(meanings)}"
            )
        return meanings[word]
