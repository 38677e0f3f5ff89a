"""Three more models of each kind, written without sight of the fit's code or of its results on them."""

from qtnvi.bench.awkward.held_out import jumps, modes, noise, ridges, walls

MODELS = (*noise.MODELS, *walls.MODELS, *jumps.MODELS, *modes.MODELS, *ridges.MODELS)
