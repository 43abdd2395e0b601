from gym_bistable.envs.registration import register
register()
