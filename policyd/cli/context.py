"""What every verb starts from."""

from functools import cached_property
from pathlib import Path

from policyd.config import DEFAULT_PATH, Config
from policyd.gateway import Gateway


class Context:
    def __init__(self, chosen: Path | None) -> None:
        self.path = (chosen or DEFAULT_PATH).absolute()
        self._chosen = chosen is not None

    @property
    def is_configured(self) -> bool:
        return self._chosen or self.path.exists()

    @cached_property
    def config(self) -> Config:
        return Config.load(self.path)

    @cached_property
    def gateway(self) -> Gateway:
        return Gateway(self.config)
