"""The PyMC model: its default priors, its data, and the coordinates that make NUTS fast."""
