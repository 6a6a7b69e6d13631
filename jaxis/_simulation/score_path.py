"""A whole path as a function of its normal scores, with one number that says how near it came to the event.

That number is the path's margin: the largest, over the looks, of the margin to reach, each capped by the least room
that the path had so far before giving up. It is 0 or more just where the path hits, and a path runs on after it is
decided so that the margin has a slope on both sides of that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.lanes import for_all_lanes, has_nan
from jaxis._draws.recipes import Recipe
from jaxis._draws.scores import ScoreStream
from jaxis._draws.source import untilted
from jaxis._laws.tilt import choose
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._simulation.kernel import Position
from jaxis._simulation.rule import BROKEN, EXPIRED, HIT, RUNNING, Rule


class Walked(NamedTuple):
    margin: Array
    position: Position  # where the path was decided
    start: Tree  # the state and what the event saw at time 0


def _move(recipe: Recipe, stream: ScoreStream, at: Position, steps: Array, leap: int) -> tuple[Tree, Tree, Array]:
    source = untilted(stream)
    count = jnp.ones(stream.lanes, bool) if leap == 1 else steps.astype(ambient())
    state, seen = for_all_lanes(recipe).move(source, at.state, at.sum, at.time, count)
    return state, seen, has_nan((state, seen)) | source.spoilt


def _first_position(recipe: Recipe, observed: Tree, lanes: int) -> Position:
    seen = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, lanes), leaf.dtype), observed)
    zeros = jnp.zeros(lanes, np.int32)
    return Position(for_all_lanes(recipe).blank(lanes), seen, zeros - int(recipe.draws_start), zeros)


def scores_in_a_turn(recipe: Recipe, observed: Tree, leap: int) -> int:
    stream = ScoreStream(None, 2)
    jax.eval_shape(lambda recipe: _move(recipe, stream, _first_position(recipe, observed, 2), np.ones(2), leap), recipe)
    return max(stream.used, 1)


class ScorePath(Pytree):
    """Paths of `turns` turns, each of up to `leap` steps and `width` scores."""

    static_fields = ("leap", "turns", "width")

    recipe: Recipe
    rule: Rule
    observed: Tree  # zeros in the form of what the event sees
    leap: int
    turns: int
    width: int

    @property
    def size(self) -> int:
        """The scores of a path."""
        return self.turns * self.width

    def walk(self, scores: Array) -> Walked:
        """`scores` is scores by lanes."""
        lanes, rule = scores.shape[-1], self.rule

        def turn(carry: tuple[Position, Array, Walked], z: Array) -> tuple[tuple[Position, Array, Walked], None]:
            at, room, so_far = carry
            look = rule.next_look(jnp.maximum(at.time, 0))
            steps = jnp.clip(look - at.time, 1, self.leap)
            state, seen, broken = _move(self.recipe, ScoreStream(z, lanes), at, steps, self.leap)
            time = at.time + steps
            looked, (reach, *give_up) = (time == look) & (time <= rule.last) & ~broken, rule.evaluate(seen, look)
            status = jnp.where(time >= rule.last, EXPIRED, RUNNING)
            status = jnp.where(broken, BROKEN, jnp.where(looked, rule.decide([reach, *give_up], look), status))
            moved = Position(state, seen, time, status.astype(np.int32))
            nearer = jnp.where(reach < room, reach, room)
            margin = jnp.where(looked & ~jnp.isnan(reach) & (nearer > so_far.margin), nearer, so_far.margin)
            for danger in give_up:
                room = jnp.where(looked & (-danger < room), -danger, room)
            reported = moved._replace(sum=choose(broken, at.sum, seen))
            position = choose(so_far.position.status == RUNNING, reported, so_far.position)
            start = choose(time == 0, (state, seen), so_far.start) if self.recipe.draws_start else so_far.start
            return (moved, room, Walked(margin, position, start)), None

        at, far = _first_position(self.recipe, self.observed, lanes), jnp.full(lanes, np.inf, ambient())
        carry = at, far, Walked(-far, at, (at.state, at.sum))
        walked = lax.scan(turn, carry, scores.reshape(self.turns, self.width, lanes))[0][2]
        hit, tiny = walked.position.status == HIT, jnp.finfo(ambient()).tiny
        return walked._replace(margin=jnp.where(hit == (walked.margin >= 0), walked.margin, jnp.where(hit, 0, -tiny)))

    def slope(self, scores: Array) -> tuple[Array, Array]:
        """The margin and its gradient."""
        margin, pull = jax.vjp(lambda scores: self.walk(scores).margin, scores)
        return margin, pull(jnp.ones_like(margin))[0]
