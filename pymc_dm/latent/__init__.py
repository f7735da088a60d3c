"""Fits of rows that share a latent value: a label, a Markov chain or random effects."""
