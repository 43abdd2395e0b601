from gym_bistable.cli.main import main

main()
