"""The route for hierarchical models: a Gaussian gate that a few hubs control, and the network behind it."""
