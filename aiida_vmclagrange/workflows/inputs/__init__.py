"""This package turns a user's request into the inputs of a WorkChain, and checks it on the way."""
