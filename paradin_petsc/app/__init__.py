"""The `paradin` command, with its configs, equations, storage and planner. It is a client of the plugin."""
