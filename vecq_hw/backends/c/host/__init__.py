"""The host engine's C sources, and the Python that lays out the parameters of each."""
