"""What the parts of the pw.x reader share."""

from typing import Any

from pardft.io.pwx.keywords import Keywords
from pardft.io.pwx.syntax import Fault, Parsed
from pardft.io.source import Source


class Translation:
    """A parsed file, and the source that it is becoming."""

    def __init__(self, parsed: Parsed, name: str) -> None:
        self.parsed, self.keywords, self.source = parsed, Keywords(parsed), Source(name, {})

    def put(self, key: str, keyword: str, value: object) -> None:
        """Set a key, unless the value is None, and remember where the user wrote it."""
        if value is not None:
            line = self.keywords.line(keyword)
            self.source.set(key, value, f"{self.source.name}, {f'line {line}, ' if line else ''}{keyword}")

    def copy(self, key: str, keyword: str, kind: type, default: Any = None, unit: str = "") -> None:
        value = self.keywords.get(keyword, kind, default)
        self.put(key, keyword, f"{value!r} {unit}" if unit and value is not None else value)

    def choose(self, keyword: str, default: str, meanings: dict[str, Any]) -> Any:
        """What a keyword's value means here. Any other value is refused."""
        word = self.keywords.get(keyword, str, default).lower() or default
        if word not in meanings:
            raise Fault(
                self.keywords.line(keyword), f"{keyword} = '{word}' is not supported; choose from {', '.join(meanings)}"
            )
        return meanings[word]
