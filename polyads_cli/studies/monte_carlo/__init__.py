"""Monte Carlo studies: the plan in a config, its replications, their folder and their summary."""
