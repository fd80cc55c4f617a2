"""The latent problem: what every verb makes of the data before a model sees them.

`variable.prepare` is the one way in. It turns each observed variable into values of a latent normal
field, with their errors, their bounds, their mean, and the way back to the data's units.
"""
