"""The loop that drives a real chain with an agent: measurements in, a force out, and no torch.

Replace `Apparatus` with your own sensors and actuator. Here it is a simulation with noisy
sensors, a noisy force, and parameters that are off by up to 5%.
"""

import gymnasium

import gym_bistable


class Apparatus:
    def __init__(self, state):
        noise = {"position_noise": 0.001, "velocity_noise": 0.002, "force_noise": 0.02}
        self.env = gymnasium.make("BistableChainPaper-v0", spread=0.05, **noise)
        self.sensors, _ = self.env.reset(seed=0, options={"start": state})

    def measure(self):
        """The masses' distances from the wall (m), and their velocities (m/s)."""
        return self.sensors[:3], self.sensors[3:6]

    def push(self, newtons):
        """Hold the force for one control step, 0.1 s."""
        self.sensors, *_ = self.env.step([newtons / self.env.unwrapped.chain.max_force])


agent = gym_bistable.shipped_agent(gym_bistable.Chain())
apparatus, target = Apparatus("111"), "010"

for step in range(agent.chain.max_steps):
    positions, velocities = apparatus.measure()
    deformations = agent.chain.deformations(positions)
    if agent.is_written(deformations, velocities, target):
        print(f"Wrote {target} in {step} steps")
        break
    apparatus.push(agent.force(deformations, velocities, target))
else:
    print("Out of steps")
apparatus.push(0.0)
