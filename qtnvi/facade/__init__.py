"""`fit` and `Density`: the two things that a user holds. They check input, and hand the work to the layers above."""
