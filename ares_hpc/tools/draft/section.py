"""One section of a draft: its settings, and what there is to say about them."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Section:
    """`remarks` go by key, which need not be set. `doubts` are the guesses that the user must check."""

    keys: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, list[str]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def set(self, key: str, value: Any, remark: str = "") -> None:
        self.keys[key] = value
        if remark:
            self.remark(key, remark)

    def remark(self, key: str, text: str) -> None:
        self.remarks.setdefault(key, []).append(text)

    def doubt(self, key: str, text: str) -> None:
        self.remark(key, f"CHECK: {text}")
        self.doubts.append(text)

    def update(self, other: "Section") -> None:
        self.keys |= other.keys
        for key, texts in other.remarks.items():
            self.remarks[key] = [*self.remarks.get(key, []), *texts]
        self.doubts += other.doubts
