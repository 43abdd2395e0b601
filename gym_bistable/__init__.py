"""Write bits into a chain of bistable springs. Importing this registers the environments."""

from typing import TYPE_CHECKING

from gym_bistable.envs.registration import register as _register
from gym_bistable.lazy import lazy_names

if TYPE_CHECKING:
    from gym_bistable.api import evaluate, write
    from gym_bistable.control.agent import Agent
    from gym_bistable.control.agent_file import save_agent, shipped_agent
    from gym_bistable.control.bench import bench_test
    from gym_bistable.control.playback import replay
    from gym_bistable.control.protocol import Protocol
    from gym_bistable.control.protocol_file import save_protocol
    from gym_bistable.control.score import Score
    from gym_bistable.envs.task import Noise
    from gym_bistable.errors import InputError
    from gym_bistable.physics.chain import Chain
    from gym_bistable.physics.chain_file import load_chain, save_chain
    from gym_bistable.physics.quasistatic import slow_forcing, wells_from_fields
    from gym_bistable.studies.figures import figure
    from gym_bistable.training.loading import load_agent
    from gym_bistable.training.runs import resume, train, transfer
    from gym_bistable.training.tuning import tune

__version__ = "0.1.0"

__all__ = [
    "Agent",
    "Chain",
    "InputError",
    "Noise",
    "Protocol",
    "Score",
    "bench_test",
    "evaluate",
    "figure",
    "load_agent",
    "load_chain",
    "replay",
    "resume",
    "save_agent",
    "save_chain",
    "save_protocol",
    "shipped_agent",
    "slow_forcing",
    "train",
    "transfer",
    "tune",
    "wells_from_fields",
    "write",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Agent": "control.agent",
        "Chain": "physics.chain",
        "InputError": "errors",
        "Noise": "envs.task",
        "Protocol": "control.protocol",
        "Score": "control.score",
        "bench_test": "control.bench",
        "evaluate": "api",
        "figure": "studies.figures",
        "load_agent": "training.loading",
        "load_chain": "physics.chain_file",
        "replay": "control.playback",
        "resume": "training.runs",
        "save_agent": "control.agent_file",
        "save_chain": "physics.chain_file",
        "save_protocol": "control.protocol_file",
        "shipped_agent": "control.agent_file",
        "slow_forcing": "physics.quasistatic",
        "train": "training.runs",
        "transfer": "training.runs",
        "tune": "training.tuning",
        "wells_from_fields": "physics.quasistatic",
        "write": "api",
    },
)


def __dir__() -> list[str]:
    return __all__


_register()
