# The public names. `common.lazy` reads this file, and imports each on first use.
from .api.pictures import animate as animate
from .api.pictures import plot as plot
from .api.training import resume as resume
from .api.training import train as train
from .api.training import transfer as transfer
from .api.waveforms import export as export
from .api.writing import evaluate as evaluate
from .api.writing import write as write
from .common.errors import InputError as InputError
from .common.progress import progress_bar as progress_bar
from .control.agent import Agent as Agent
from .control.agent_file import save_agent as save_agent
from .control.agent_file import shipped_agent as shipped_agent
from .control.bench import bench_test as bench_test
from .control.feedback import Feedback as Feedback
from .control.playback import replay as replay
from .control.protocol import Protocol as Protocol
from .control.protocol_file import save_protocol as save_protocol
from .control.score import Score as Score
from .descriptions.chain_file import load_chain as load_chain
from .descriptions.chain_file import save_chain as save_chain
from .descriptions.measured import read_spring as read_spring
from .fitting.correction import fit as fit
from .paper.figures import figure as figure
from .physics.cell import Cell as Cell
from .physics.chain import Chain as Chain
from .physics.statics.quasistatic import slow_forcing as slow_forcing
from .physics.statics.quasistatic import wells_from_fields as wells_from_fields
from .policies.loading import load_agent as load_agent
from .simulation.noise import Noise as Noise
from .simulation.pulses import sweep as sweep
from .simulation.trajectory import Trajectory as Trajectory
from .simulation.trajectory import simulate as simulate
from .suite.entry import benchmark as benchmark
from .tuning.study import tune as tune

__version__: str
