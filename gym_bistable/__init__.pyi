# The public names. `common.lazy` reads this file, and imports each on first use.
from .api import evaluate as evaluate
from .api import write as write
from .common.errors import InputError as InputError
from .common.progress import progress_bar as progress_bar
from .control.agent import Agent as Agent
from .control.agent_file import save_agent as save_agent
from .control.agent_file import shipped_agent as shipped_agent
from .control.bench import bench_test as bench_test
from .control.feedback import Feedback as Feedback
from .control.loading import load_agent as load_agent
from .control.playback import replay as replay
from .control.protocol import Protocol as Protocol
from .control.protocol_file import save_protocol as save_protocol
from .control.score import Score as Score
from .envs.task import Noise as Noise
from .fitting.correction import fit as fit
from .paper.figures import figure as figure
from .physics.cell import Cell as Cell
from .physics.chain import Chain as Chain
from .physics.chain_file import load_chain as load_chain
from .physics.chain_file import save_chain as save_chain
from .physics.measured import read_spring as read_spring
from .physics.quasistatic import slow_forcing as slow_forcing
from .physics.quasistatic import wells_from_fields as wells_from_fields
from .pictures import animate as animate
from .pictures import plot as plot
from .suite.entry import benchmark as benchmark
from .training.runs.launch import resume as resume
from .training.runs.launch import train as train
from .training.runs.launch import transfer as transfer
from .training.tuning.study import tune as tune

__version__: str
