"""The maps T, in the plain metric."""

from dataclasses import replace

from drotorch.optim.blocks import Block, Point, difference
from drotorch.optim.iterate import Iterate

MAX_MOMENTUM = 0.8


class Direction:
    """It lasts one step. One that `remembers` keeps its iterate for the next, by `Iterate.remember`."""

    remembers = False

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        """T(point), and the residual at the point."""
        trial = iterate.descend(iterate.grad)
        residual, image = iterate.residual(trial), self.image(iterate, trial)
        if self.remembers:
            iterate.remember()
        return image, residual

    def image(self, iterate: Iterate, trial: Point) -> Point:
        """T(point), given the forward-backward image `trial`."""
        raise NotImplementedError


class ForwardBackward(Direction):
    def image(self, iterate: Iterate, trial: Point) -> Point:
        return trial


class Extragradient(Direction):
    def image(self, iterate: Iterate, trial: Point) -> Point:
        return iterate.descend(iterate.evaluate(trial))


class Optimistic(Direction):
    remembers = True

    def image(self, iterate: Iterate, trial: Point) -> Point:
        pairs = zip(iterate.grad, iterate.previous().grad, strict=True)
        return iterate.descend([2 * new - old for new, old in pairs])


class Momentum(Direction):
    """Forward-backward, carried on along the last step for as long as that leads downhill."""

    remembers = True

    def image(self, iterate: Iterate, trial: Point) -> Point:
        blocks, moves = iterate.blocks, difference(iterate.point, iterate.previous().point)
        if sum(map(Block.dot, blocks, moves, difference(trial, iterate.point))) <= 0:
            return trial
        pairs = zip(iterate.point, moves, strict=True)
        ahead = [point.add(move, alpha=momentum_of(blocks)) for point, move in pairs]
        return replace(iterate, point=ahead).descend(iterate.grad)


def momentum_of(blocks: list[Block]) -> float:
    return blocks[0].state.get("momentum", MAX_MOMENTUM)
