"""A plant with physics of its own and ordinary blemishes. It imports none of the models."""
