"""Going on from earlier work: a checkpoint, or a finished fit."""
