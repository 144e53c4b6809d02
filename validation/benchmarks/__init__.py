"""Our speed beside the peers', measured in one run on one thread. Needs the `bench` extra."""
