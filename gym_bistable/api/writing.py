"""`write` and `evaluate`, for programs."""

from gym_bistable.api.controller import Controller, default_chain
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.score import Score
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.statics.scored import transitions_of
from gym_bistable.policies.loading import Source, as_policy
from gym_bistable.policies.policy import EnvMaker
from gym_bistable.simulation.noise import Noise


def write(
    start: str,
    target: str,
    chain: Chain | None = None,
    *,
    agent: Source | None = None,
    env: str | EnvMaker | None = None,
    allow_pickle: bool = False,
    method: str | None = None,
    seed: int = 0,
    effort: float = 1.0,
    noise: Noise | None = None,
    time_limit: float | None = None,
    progress: Progress = silent,
) -> Protocol:
    """Find a protocol that takes a chain from rest in one state to rest in another.

    With neither `agent` nor `method`, a shipped agent that fits the chain writes, or else the
    planner. A stage gets "sturdy".

    Args:
        start: The bits at first, such as "111". The spring furthest from the drive comes first.
        target: The bits to write.
        chain: By default the agent's own, or as many built-in springs as `start` has bits.
        agent: An `Agent` or its path, a function from a batch of observations to actions, or an
            object with SB3's `predict`.
        env: An id, or a function that makes a wrapped environment. It says what `agent` observes,
            and supplies the default chain.
        allow_pickle: Whether `agent` may be the path of any SB3 `.zip` or run of rl-zoo3. Loading
            those runs their code.
        method: "planner" for the shortest protocol, "sturdy" for one that survives `noise`, or
            "agent" for the shipped agent.
        seed: Of the planners' search.
        effort: Multiplies the length of that search.
        noise: The errors that "sturdy" plans for. By default, those of a usual bench.
        time_limit: The seconds after which a search ends, at the best protocol so far.
        progress: Is told how the search goes.

    Returns:
        The protocol, or the nearest miss if none was found. Check its `holds`.

    Raises:
        InputError: If an argument cannot be used, or a state has no rest within the limits.
    """
    policy = as_policy(agent, env, allow_pickle)
    if chain is None and policy is None:
        chain = default_chain(start)
    controller = Controller.pick(
        chain,
        policy,
        method,
        seed=seed,
        effort=effort,
        noise=noise,
        time_limit=time_limit,
        robust=True,
    )
    return controller.write(start, target, progress)


def evaluate(
    chain: Chain | None = None,
    *,
    agent: Source | None = None,
    env: str | EnvMaker | None = None,
    allow_pickle: bool = False,
    method: str | None = None,
    sample: int | None = None,
    seed: int = 0,
    effort: float = 1.0,
    noise: Noise | None = None,
    time_limit: float | None = None,
    progress: Progress = silent,
) -> Score:
    """Score a controller on every transition of a chain, or on a sample of them.

    The controller is chosen as for `write`, except that a stage gets the shortest plans by default.
    The planners use every core.

    Args:
        chain: By default the agent's own, or the paper's three springs.
        agent: As for `write`.
        env: As for `write`.
        allow_pickle: As for `write`.
        method: "planner", "sturdy" or "agent", as for `write`.
        sample: How many transitions to draw at random. By default all are scored.
        seed: Of the sample, and of the planners' search.
        effort: Multiplies the length of that search.
        noise: The errors that "sturdy" plans for. By default, those of a usual bench.
        time_limit: The seconds after which the search for one transition ends.
        progress: Is told how many transitions are done.

    Returns:
        The protocol of each transition, and how many were solved and held.

    Raises:
        InputError: If an argument cannot be used, there are over 100,000 transitions, or a planner
            is asked for a state that rests past a limit.
    """
    policy = as_policy(agent, env, allow_pickle)
    controller = Controller.pick(
        chain, policy, method, seed=seed, effort=effort, noise=noise, time_limit=time_limit
    )
    return controller.score(transitions_of(controller.chain, sample, seed), progress)
