"""Measures peers side by side, so that a busy moment of the machine slows them alike."""

import statistics
import time

import gymnasium


def stepper(env, steps):
    """Random actions, with resets."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(50)] * (steps // 50)
    single = isinstance(env, gymnasium.Env)

    def run():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    return run


def interleaved(jobs, repeats=9, warm_up=True, clock=time.perf_counter):
    """Each job's seconds in each round. With `warm_up`, an untimed round comes first."""
    seconds = {name: [] for name in jobs}
    for _ in range(repeats + warm_up):
        for name, job in jobs.items():
            began = clock()
            job()
            seconds[name].append(clock() - began)
    return {name: values[-repeats:] for name, values in seconds.items()}


def row(name, ratios, **figures):
    """A result: the median and range of a ratio, and the figures behind it."""
    spread = {"ratio": statistics.median(ratios), "low": min(ratios), "high": max(ratios)}
    return {"name": name, **spread, **figures}


def show(result):
    line = "{ratio:8.3g} ({low:.3g} to {high:.3g})  {name}"
    if "peer_per_second" in result:
        line += ": {ours_per_second:.3g} and {peer_per_second:.3g} a second"
    print(line.format(**result), flush=True)


def speed_up(name, ours, peer, work=(1, 1)):
    """Our rate over the peer's, round by round. `work` is what each does in a round."""
    ratios = [(work[0] / a) / (work[1] / b) for a, b in zip(ours, peer, strict=True)]
    rates = [amount / statistics.median(x) for amount, x in zip(work, (ours, peer), strict=True)]
    return row(name, ratios, ours_per_second=rates[0], peer_per_second=rates[1])
