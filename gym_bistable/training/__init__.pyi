# The public names. `common.lazy` reads this file, and imports each on first use.
from .differentiable import differentiable_step as differentiable_step
from .sb3.acceleration.accelerate import Accelerate as Accelerate
from .sb3.goal_policy import GoalOffsetPolicy as GoalOffsetPolicy
from .sb3.match_evaluation import MatchEvaluation as MatchEvaluation
from .sb3.noise_spread import NoiseSpread as NoiseSpread
from .sb3.pretrain import Pretrain as Pretrain
from .sb3.restart import Restart as Restart
from .sb3.transfer import TransferCallback as TransferCallback
from .sb3.vec_env import BatchedVecEnv as BatchedVecEnv
from .sb3.vec_env import batched as batched
from .sb3.weights import agent_from_model as agent_from_model
from .soap import SOAP as SOAP
