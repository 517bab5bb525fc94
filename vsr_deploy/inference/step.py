"""What the steps of a shot have in common, so that one can wrap another."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

Item_contra = TypeVar("Item_contra", contravariant=True)
Result_co = TypeVar("Result_co", covariant=True)


class Step(Protocol[Item_contra, Result_co]):
    """It gives one result for each item, in order. The work is done as the results are read."""

    def push(self, item: Item_contra, /) -> Iterator[Result_co]:
        """The results that are ready, now that this item is there."""

    def drain(self) -> Iterator[Result_co]:
        """Wait for the results that need no further item, and that `push` left running."""

    def flush(self) -> Iterator[Result_co]:
        """All the results that are left. The next item starts from an empty state."""

    def close(self) -> None:
        """As `flush`, but the results are dropped."""
