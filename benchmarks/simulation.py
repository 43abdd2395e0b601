"""The environments, the kernel and `write`, each beside its peer.

Jobs on one thread are timed in processor time. JAX is measured if `jax` is installed.
"""

import importlib.util
import re
import subprocess
import sys
import time
from functools import partial

import gymnasium
import mujoco
import numba
import numpy as np
import peak
from mujoco import rollout
from timing import interleaved, row, speed_up, stepper

from gym_bistable import Chain
from gym_bistable.common import threads
from gym_bistable.physics import equations
from gym_bistable.physics.dynamics import kernels

on_one_core = partial(interleaved, clock=time.process_time)


def environments():
    t = on_one_core(
        {x: stepper(gymnasium.make(x), 4000) for x in ("BistableChain-v0", "Acrobot-v1")}
    )
    yield speed_up("one environment / Acrobot-v1", *t.values(), (4000, 4000))


def against_jax():
    """JAX's processor time is that of all its threads. Under `taskset -c 0` it has only one."""
    if importlib.util.find_spec("jax") is None:
        print("JAX is not installed, so it is left out: pip install jax", file=sys.stderr)
        return
    import jax
    import jax_chain

    n_envs, steps = 4096, 200
    with jax.enable_x64(True):
        jax_chain.check_agreement()
        jobs = {dtype: jax_chain.stepper(n_envs, steps, dtype) for dtype in ("float64", "float32")}
        jobs["ours"] = stepper(gymnasium.make_vec("BistableChain-v0", n_envs, threads=1), steps)
        seconds = on_one_core(jobs)
    ours = seconds.pop("ours")
    for dtype, peer in seconds.items():
        name = f"4,096 environments / the same in JAX, {dtype}"
        yield speed_up(name, ours, peer, (n_envs * steps,) * 2)


def own_chains():
    chains = [Chain(eta=eta) for eta in np.linspace(1, 3, 4096)]
    envs = [
        gymnasium.make_vec("BistableChain-v0", 4096, threads=1, chains=x) for x in (chains, None)
    ]
    t = on_one_core({env: stepper(env, 400) for env in envs})
    yield speed_up("a chain for each copy / one for all", *t.values(), (4096 * 400,) * 2)


def states():
    env = gymnasium.make("BistableChain-v0")
    steps, inner = stepper(env, 4000), env.unwrapped
    t = on_one_core(
        {"state": lambda: [inner.set_state(inner.get_state()) for _ in range(2000)], "step": steps}
    )
    yield speed_up("get_state or set_state / a step", *t.values(), (4000, 4000))


def mujoco_chain(timestep):
    """Two masses and a stage in series, on trusses, since MuJoCo has no spring from a table."""
    sites = '<site name="{0}"/><site name="{0}+" pos="0 0.1 0"/><site name="{0}-" pos="0 -0.1 0"/>'
    bodies = "".join(
        f'<body pos="{-0.022 * i} 0 0"><joint name="j{i}" type="slide" axis="1 0 0" damping="0.1"/>'
        f'<inertial pos="0 0 0" mass="0.1" diaginertia="1 1 1"/>{sites.format(i)}</body>'
        for i in (1, 2, 3)
    )
    bars = "".join(
        f'<spatial stiffness="3000" damping="5">'
        f'<site site="{i}{x}"/><site site="{i + 1}"/></spatial>'
        for i in range(3)
        for x in "+-"
    )
    return mujoco.MjModel.from_xml_string(
        f'<mujoco><option timestep="{timestep}" gravity="0 0 0" integrator="RK4">'
        '<flag constraint="disable" sensor="disable"/></option>'
        f"<worldbody>{sites.format(0)}{bodies}</worldbody><tendon>{bars}</tendon>"
        '<actuator><motor joint="j3"/></actuator></mujoco>'
    )


def rigs():
    """Both take RK4 steps of the same length, on one thread."""
    ours = gymnasium.make_vec("BistableShells-v1", 1024, threads=1)
    chain, copies = ours.unwrapped.chain, 16
    model = mujoco_chain(chain.substep)
    pushes = np.random.default_rng(0).normal(size=(copies, 100, 1))
    data, pushes = mujoco.MjData(model), pushes.repeat(chain.rk4_substeps, axis=1)
    start = np.zeros((copies, mujoco.mj_stateSize(model, mujoco.mjtState.mjSTATE_FULLPHYSICS)))
    t = on_one_core(
        {"ours": stepper(ours, 100), "peer": lambda: rollout.rollout(model, data, start, pushes)}
    )
    yield speed_up("1,024 shell rigs / MuJoCo's rollout", *t.values(), (102_400, 100 * copies))


def operations(chain):
    """Floating-point operations in one control step, counted by running the equations."""
    count = 0

    class Counted:
        def operate(self, _):
            nonlocal count
            count += 1
            return self

        __add__ = __sub__ = __mul__ = __rmul__ = operate

        def __neg__(self):  # a sign costs nothing
            return self

    equations.rk4(chain.model.system, [Counted()] * 2 * chain.n, 1.0, 0.01)
    return count * chain.rk4_substeps


def kernel():
    chain = Chain()

    def mover(columns, calls, count):
        states, forces = np.full((6, columns + 16), 0.05), np.full((1, columns + 16), 0.1)
        arguments = (
            chain.model.handle,
            states,
            forces,
            chain.model.params,
            chain.dt,
            10,
            states[:0],
        )
        return lambda: [
            threads.split(
                lambda *span: kernels.advance(*arguments, *span), columns, count, kernels.LANES
            )
            for _ in range(calls)
        ]

    t = on_one_core({"ours": mover(4096, 500, 1), **peak.peak_jobs()})
    work = (4096 * 500 * operations(chain), peak.OPERATIONS)
    result = speed_up("kernel's FLOP/s / the core's peak", t["ours"], peak.peak_seconds(t), work)
    fresh = numba.njit(kernels.advance.py_func)  # cached code cannot be inspected
    fresh.compile(kernels.advance.signatures[0])
    widest = re.findall(
        r"v(?:fn?m\w+|mul|add|sub)pd.*%([yz]mm)", fresh.inspect_asm(fresh.signatures[0])
    )
    yield result | {
        "steps_per_second": result["ours_per_second"] / operations(chain),
        "vector_instructions": {x: widest.count(x) for x in set(widest)},
    }

    t = interleaved({count: mover(2**17, 30, count) for count in (2, 1)})
    yield speed_up("kernel, two threads / one", *t.values(), (2**17 * 30,) * 2)
    batches = (gymnasium.make_vec("BistableChain-v0", 2**16, threads=count) for count in (2, 1))
    t = interleaved({env: stepper(env, 50) for env in batches})
    yield speed_up("65,536 environments, two threads / one", *t.values(), (2**16 * 50,) * 2)


def start_up():
    def process(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    write, imports = (
        process("-m", "gym_bistable", "write", "111", "010"),
        process("-c", "import numba, gymnasium"),
    )
    ours, peer = interleaved({"write": write, "imports": imports}).values()
    seconds = {"ours_seconds": float(np.median(ours)), "peer_seconds": float(np.median(peer))}
    yield row(
        "import of Numba and Gymnasium / write, in time",
        np.divide(peer, ours).tolist(),
        **seconds,
    )


def measure():
    for part in (environments, against_jax, own_chains, states, rigs, kernel, start_up):
        yield from part()
