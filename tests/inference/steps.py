"""A stand-in for the network, for the steps that wrap it."""

from collections import deque


class Delay:
    """Gives `result` of each item, once it has read `lookahead` more."""

    def __init__(self, lookahead):
        self.lookahead = lookahead
        self.waiting = deque()

    def push(self, item):
        self.waiting.append(self.result(item))
        if len(self.waiting) > self.lookahead:
            yield self.waiting.popleft()

    def drain(self):
        return iter(())

    def flush(self):
        while self.waiting:
            yield self.waiting.popleft()

    def close(self):
        self.waiting.clear()


def through(step, items):
    for item in items:
        yield from step.push(item)
    yield from step.flush()
