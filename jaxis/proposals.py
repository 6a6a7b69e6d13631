"""Importance sampling measures. `estimate` uses `auto` when given none; the rest are the paper's, for comparison.

Every one gives an unbiased estimate. They differ in variance, in cost and in the problems that they suit, and one
that is asked for a problem that it does not suit raises a `JaxisError` that names another.
"""

from jaxis._checks.witnesses import Witnesses as _Witnesses
from jaxis._cross_entropy import training as _training
from jaxis._deviations.geometry import Geometry as _Geometry
from jaxis._errors import JaxisError
from jaxis._events import Passage, Tail
from jaxis._io.progress import read_progress as _read_progress
from jaxis._laws.base import Model
from jaxis._mixtures import compressing as _compressing
from jaxis._mixtures import conjugate as _conjugate
from jaxis._mixtures import dominating as _dominating
from jaxis._mixtures import lattices as _lattices
from jaxis._mixtures import subsolutions as _subsolutions
from jaxis._numerics import arguments as _arguments
from jaxis._numerics import stream as _stream
from jaxis._numerics.pytree import Numbers
from jaxis._numerics.settings import export as _export
from jaxis._numerics.stream import Key as _Key
from jaxis._processes.interface import is_gaussian as _is_gaussian
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, direct, finite
from jaxis._proposals.storage import load, save
from jaxis._sampling import choice as _choice
from jaxis._simulation.budget import Budget as _Budget
from jaxis._simulation.problem import Problem as _Problem

__all__ = [
    "FiniteMixture", "Proposal", "auto", "compress", "conjugate", "continuous", "direct", "dominating", "dynamic",
    "finite", "grid", "learned", "load", "save", "universal",
]  # fmt: skip


def auto(model: Model, event: Passage, key: _Key, *, rel_error: float = 1e-4) -> Proposal:
    """Fixed tilts where exploring paths find no fault with them and they are the faster, and learned tilts elsewhere.

    It spends on fitting only what a run to `rel_error` would repay; the default suits a proposal that will be kept.

    >>> len(jx.proposals.auto(jx.Normal(0.0, 1.0), jx.Tail(jnp.abs, b=1.0, n=25), key=0))
    2
    """
    budget = _Budget(float(_arguments.positive("rel_error", rel_error)))
    return _choice.choose(_Witnesses(_Problem(model, event), _stream.key_words(key)), budget, "tilts").plan.proposal


def learned(
    model: Model, event: Passage, key: _Key, *, rel_error: float = 1e-3, progress: bool | None = None
) -> Proposal:
    """Tilts that depend on the state and the time, for any model, with a tenth of the paths exploring.

    Each elementary draw of a step has a tilt of its own, and a small network mixes a few sets of them afresh at each
    step. It is trained on pilots for as long as a run to `rel_error` would repay. The key fixes the result.

    >>> jx.proposals.learned(jx.Pareto(1.5, 1.0), jx.Tail(lambda mu: mu, b=5e4, n=20), key=0, rel_error=0.01)
    <proposal: learned tilts, 4 at each step>
    """
    budget = _Budget(float(_arguments.positive("rel_error", rel_error)))
    witnesses = _Witnesses(_Problem(model, event), _stream.key_words(key))
    return _training.train(
        witnesses.explorer, _stream.derive(witnesses.key, "train"), budget, progress=_read_progress(progress)
    ).tilts


def dominating(model: Model, event: Passage) -> FiniteMixture:
    """The tilt θ* with ψ(θ*) = 0 of Siegmund or of Collamore, or the cheapest points, weighted by exp(-nφ(μ)).

    Further tilts are added where those points alone do not cover the event. A manifold of them is refused.

    >>> jx.proposals.dominating(jx.Exponential(5.0) - jx.Exponential(3.0), jx.Ruin(10.0))
    <proposal: one tilt, θ = 2.>
    """
    return _dominating.dominating(_Geometry.of(model, event, "proposals.dominating"))


def grid(model: Model, event: Passage, spacing: Numbers | None = None) -> FiniteMixture:
    """Tilts whose means lie on a lattice, weighted by n^(d/2) exp(-nφ(μ)) if the line nμ arrives at time n.

    `spacing` is a number or one for each coordinate; the paper's is c^(-1/2), and the default is at most a standard
    deviation of S_n / n. A lattice of more than 2,097,152 points is refused before it is built.
    """
    return _lattices.grid(_Geometry.of(model, event, "proposals.grid"), spacing)


def continuous(model: Model, event: Passage) -> Proposal:
    """A density of means in proportion to the weights of `grid`, in up to three dimensions.

    The result's `constants` holds r, δ and a as found from the problem, and its `error` is the relative error of
    the integral in the likelihood ratio; `estimate` warns unless that is far below the standard error.
    """
    return _lattices.continuous(_Geometry.of(model, event, "proposals.continuous"))


def conjugate(model: Model, event: Passage) -> Proposal:
    """For i.i.d. Gaussian steps, normal laws of θ, whose likelihood ratio has a closed form in any dimension."""
    geometry = _Geometry.of(model, event, "proposals.conjugate")
    if not _is_gaussian(geometry.model) or not geometry.rate_function.rank:
        raise JaxisError("proposals.conjugate needs i.i.d. Gaussian steps; use proposals.auto for this model.")
    _dominating.require_points(geometry, "proposals.conjugate")
    return _conjugate.design_conjugate(geometry, _stream.key_words(0))[0]


def universal(model: Model, event: Passage) -> FiniteMixture:
    """Bucklew, Nitinawarat and Wierer's mixing (Section 2.2): equal weights on {g = b}, whatever n is."""
    if not isinstance(event, Tail):
        raise JaxisError("proposals.universal is for a Tail; use proposals.auto, or proposals.grid for a Crossing.")
    return _dominating.universal(_Geometry.of(model, Tail(event.g, event.b, 1), "proposals.universal"))


def dynamic(model: Model, event: Passage) -> Proposal:
    """Dupuis and Wang's tilt (Section 3.4), chosen afresh at each step, for tails of laws and of finite chains."""
    return _subsolutions.dynamic(_Geometry.of(model, event, "proposals.dynamic"))


def compress(model: Model, event: Passage, proposal: Proposal, key: _Key, *, atoms: int | None = None) -> FiniteMixture:
    """A mixture of at most `atoms` tilts, fitted to do the work of a large one.

    By default the count, up to 256, is the one with the least variance times cost on fresh paths.
    """
    return _compressing.compress(
        _Geometry.of(model, event, "proposals.compress"), proposal, _stream.key_words(key), atoms
    )


_export(globals())
