"""The posterior: default priors, the PyMC model, and the sampler's coordinates."""
