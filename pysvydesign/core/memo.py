"""What a design remembers from one analysis to the next."""

from typing import Any


class Remembered(dict[Any, Any]):
    """Things that can be found again, so that a pickle or a copy starts without them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Remembered, ()

    def keep_latest(self, most: int) -> None:
        for key in list(self)[:-most]:
            self.pop(key, None)  # another thread may have been first
