"""From measured switching forces to a protocol for each state that slow forcing misses."""

import gym_bistable

stiffness = 4.0e5  # N/m³
fields = [(-19.0e-3, 19.5e-3), (-2.1e-3, 6.6e-3), (-11.0e-3, 5.4e-3)]  # N, the wall's spring first

chain = gym_bistable.Chain(
    **gym_bistable.wells_from_fields(fields, stiffness),
    stiffness=stiffness,
    mass=0.005,
    eta=0.5,
    max_force=3.0,
    dt=0.001,
    position_tolerance=0.0005,
    velocity_tolerance=0.05,
    hold_time=1.0,
)
gym_bistable.save_chain(chain, "mine.toml")

for target in gym_bistable.slow_forcing(chain).garden_of_eden:
    protocol = gym_bistable.write("000", target, chain)
    print(f"000 -> {target}: {protocol.steps} steps; holds: {protocol.holds}")
    gym_bistable.save_protocol(protocol, f"write_{target}.csv")
