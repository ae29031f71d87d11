"""What `torch-adacrr fit` was asked to do. The later commands read it from the folder."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Most are the command's options. `base` is the folder that pictures' paths start from."""

    data: str
    base: str
    format: str
    label: list[str]
    text: str | None
    image: str | None
    embedding: str | None
    features: list[str]
    id: str | None
    verified: str | None
    model: str | None
    task: str
    device: str | None
    seed: int

    @property
    def inputs(self) -> list[str]:
        """The columns that the head's features come from."""
        return self.features or [name for name in (self.embedding, self.text, self.image) if name][:1]

    @property
    def columns(self) -> list[str]:
        others = (self.text, self.image, self.embedding, self.id, self.verified)
        return [*self.label, *self.features, *(name for name in others if name)]
