"""``score_effects``: which element of a latent variable is unusual."""
