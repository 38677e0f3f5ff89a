"""The route for any target: branches, fitted to Markov chains and to their own draws."""
