"""When to pump: a forecast of the tank's other flow, and the cheapest way to follow it."""
