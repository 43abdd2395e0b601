"""Write a state that slow forcing cannot reach, and save the protocol."""

import gym_bistable

protocol = gym_bistable.write("111", "010")
print(f"{protocol.steps} steps; holds: {protocol.holds}")
gym_bistable.save_protocol(protocol, "protocol.csv")
