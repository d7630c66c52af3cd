"""From a network to an answer with its proof: a verified point, and a bound."""
